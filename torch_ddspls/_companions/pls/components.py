"""Dense PLS components in both modes, scaled or not, on the core's deflation.

The deflation always holds standardized blocks, so its rounding guards ignore units. Unscaled
PLS differs only in the direction it picks: it weighs each covariance by the two raw sds.
"""

from dataclasses import dataclass, fields, replace
from typing import Literal

import torch
from torch import Tensor

from ..._inputs.options import check_choice, check_flag
from ..._numerics.deflation import Deflation, entry_noise
from ..._numerics.leading import leading_pair, normalize
from ..._numerics.moments import Moments, safe_divide
from ..._results.components import ComponentFit, component_fit, register_pytree

Mode = Literal["regression", "canonical"]


@dataclass(frozen=True)
class PLSFit(ComponentFit):
    """A `ComponentFit` that also has the latent variables of Y.

    `PLS` describes `y_scores` (n, R), the deflated Y times `y_weights`, and `y_score_loadings`
    (q, R), with which canonical mode deflates Y.

    Examples:
        >>> from torch_ddspls import datasets, functional
        >>> functional.fit_pls(*datasets.make_latent(50, 120, random_state=0), 2).y_scores.shape
        torch.Size([50, 2])
    """

    y_scores: Tensor
    y_score_loadings: Tensor


register_pytree(PLSFit)


@dataclass(frozen=True)
class Method:
    """Which PLS to fit."""

    mode: Mode
    scale: bool

    def __post_init__(self) -> None:
        check_choice("mode", self.mode, ("regression", "canonical"))
        check_flag("scale", self.scale)

    @property
    def canonical(self) -> bool:
        return self.mode == "canonical"

    def most_components(self, n: int, p: int, q: int) -> int:
        """The most that data of this shape can have."""
        return min(n - 1, p, q if self.canonical else p)


def _spread(block: Moments) -> Tensor:
    """The sds (..., 1, columns) relative to the largest; 0 for a constant column."""
    sd = (block.scale * block.varies)[..., None, :]
    return safe_divide(sd, sd.detach().amax(-1, keepdim=True))


def directions(covariance: Tensor, x: Moments, y: Moments, scale: bool) -> tuple[Tensor, Tensor]:
    """Unit weights (..., 1, p) and (..., 1, q) on the standardized blocks, from (..., q, p)."""
    if scale:
        v, u = leading_pair(covariance)
        return u[..., None, :], v[..., None, :]
    # The rounding left in a column with large units must not outweigh the others' signal.
    values = covariance.detach()
    cleaned = covariance - values * (values.abs() <= entry_noise(values.dtype))
    x_spread, y_spread = _spread(x), _spread(y)
    v, u = leading_pair(cleaned * x_spread * y_spread.mT)
    return _unit(u[..., None, :] * x_spread), _unit(v[..., None, :] * y_spread)


def _unit(vectors: Tensor) -> Tensor:
    """`normalize` for vectors whose squares may leave the range of their dtype."""
    return normalize(safe_divide(vectors, vectors.detach().abs().amax(-1, keepdim=True)))


@dataclass(frozen=True)
class Stage:
    """The blocks after some components, under each row of weights."""

    state: Deflation
    y_rest: Tensor  # (..., q, n), the deflated Y; `state.residual` is it, orthogonal to the scores
    y_weight: Tensor  # (..., 1, q), of the last component

    @staticmethod
    def of(start: Deflation) -> "Stage":
        return Stage(start, start.residual, torch.zeros_like(start.y.centre[..., None, :]))

    def y_score(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The score (..., 1, n) of the deflated Y for weights v, and its loading (..., 1, q)."""
        score = v @ self.y_rest
        weighted = score * self.state.w
        return score, safe_divide(weighted @ self.y_rest.mT, weighted @ score.mT)

    def add(self, method: Method, keep_weights: bool) -> "Stage":
        """Add one component. Where the data are used up it is empty."""
        covariance = self.state.covariance
        u, v = directions(covariance, self.state.x, self.state.y, method.scale)
        largest = covariance.detach().abs().amax((-2, -1))[..., None]
        state = self.state.extend(u, largest, keep_weights)
        v = v * state.mixing[..., -1:, -1:]
        if not method.canonical:
            return Stage(state, state.residual, v)
        # Y ← Y(I − v·eᵀ) acts on columns, so it commutes with removing the scores from the rows.
        score, loading = self.y_score(v)
        state = replace(state, residual=state.residual - loading.mT * (v @ state.residual))
        return Stage(state, self.y_rest - loading.mT * score, v)


def fit_standardized(start: Deflation, count: int, method: Method) -> PLSFit:
    """`count` ≥ 1 components from an unbatched `start`, expressed on the standardized blocks."""
    stage = first = Stage.of(start)
    y_parts = []
    for _ in range(count):
        before, stage = stage, stage.add(method, keep_weights=True)
        y_parts.append((stage.y_weight, *before.y_score(stage.y_weight)))
    V, scores, loadings = (torch.cat(rows).T for rows in zip(*y_parts, strict=True))
    state = replace(stage.state, y_weights=(V.T,))
    if method.canonical:
        state = replace(state, y_loadings=state.duals @ first.y_rest.T)
    return PLSFit(**vars(component_fit(state)), y_scores=scores, y_score_loadings=loadings)


def unscaled(fit: PLSFit) -> PLSFit:
    """The same model on blocks that are only centred, with unit weights on those."""
    x_sd, y_sd = fit.x_scale[:, None], fit.y_scale[:, None]
    U, V = (_unit(weights.T).T for weights in (fit.x_weights / x_sd, fit.y_weights / y_sd))
    # By how much each score grows: U·sd is this multiple of the standardized unit weights.
    x_gain, y_gain = (U * x_sd * fit.x_weights).sum(0), (V * y_sd * fit.y_weights).sum(0)
    return replace(
        fit,
        x_scale=torch.ones_like(fit.x_scale),
        y_scale=torch.ones_like(fit.y_scale),
        x_weights=U,
        y_weights=V,
        x_loadings=safe_divide(fit.x_loadings * x_sd, x_gain),
        y_loadings=safe_divide(fit.y_loadings * y_sd, x_gain),
        x_rotations=fit.x_rotations / x_sd * x_gain,
        x_scores=fit.x_scores * x_gain,
        y_scores=fit.y_scores * y_gain,
        y_score_loadings=safe_divide(fit.y_score_loadings * y_sd, y_gain),
    )


def first_components(fit: PLSFit, count: int) -> PLSFit:
    """The fit with its first `count` components: PLS models are nested."""
    names = (field.name for field in fields(fit) if not field.name.endswith(("_mean", "_scale")))
    return replace(fit, **{name: getattr(fit, name)[..., :count] for name in names})
