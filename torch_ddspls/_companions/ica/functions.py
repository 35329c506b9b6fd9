"""FastICA and the percentage of variance explained, as pure functions of tensors."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._inputs.arrays import Data
from ..._inputs.checks import Wording, read_matrix, read_weights
from ..._inputs.options import check_choice, check_count, check_random_state
from ..._inputs.pairing import check_row_order
from ..._inputs.splits.resampling import make_generator
from ..._inputs.training import read_training_data
from ..._numerics.leading import largest_entry_sign
from ..._numerics.moments import column_moments, safe_divide
from ..._results.linear import ScoreResult
from ..._results.named import NamedFit, named
from ..._runtime.errors import warn
from ..._runtime.modes import full_precision
from ..._runtime.progress import Progress
from .iteration import Algorithm, Contrast, Settings, Solver
from .whitening import whiten

_HINT = "Correct the value."


@dataclass(frozen=True)
class ICAFit(NamedFit):
    """An immutable ICA fit with k signals: X ≈ x_mean + transform(X) @ mixing.

    `FastICA` describes the fields, under names that end in "_".

    Examples:
        >>> from torch_ddspls import functional
        >>> X = torch.rand(500, 3, generator=torch.Generator().manual_seed(0))
        >>> functional.fit_ica(X, 2, random_state=0).mixing.shape
        torch.Size([2, 3])
    """

    x_mean: Tensor
    x_rotations: Tensor
    mixing: Tensor
    pve: Tensor
    n_iter: int
    converged: bool

    def transform(self, X: Data) -> Tensor:
        """The signals (..., k) of mixtures (..., p). On the training rows they have variance 1.

        Examples:
            >>> X = torch.rand(500, 3, generator=torch.Generator().manual_seed(0))
            >>> fit_ica(X, 2, random_state=0).transform(X).shape
            torch.Size([500, 2])
        """
        with full_precision(self.x_mean.device):
            return (self._rows(X) - self.x_mean) @ self.x_rotations


@dataclass(frozen=True, kw_only=True)
class ICAResult(ScoreResult):
    """What a `FastICA` holds. No training signals: with `mixing_` they would give back X."""

    pve_: Tensor
    mixing_: Tensor
    n_iter_: int
    converged_: bool
    facts: dict[str, str | int]  # of the fit, which the module's options may no longer describe


def _percentages(unit_mixing: Tensor, sd: Tensor) -> Tensor:
    """PVE (k,) from the mixing (k, p) of signals of variance 1, and the sds (p,) of X."""
    parts, whole = (safe_divide(a, sd.max()).square().sum(-1) for a in (unit_mixing, sd))
    return 100 * safe_divide(parts, whole)


def read_start(w_init: Data, n_components: int | None) -> tuple[int | None, Tensor | None]:
    """The number of signals that was asked for, and the start (k, k) if one was given."""
    count = check_count(n_components)
    if w_init is None:
        return count, None
    start = read_matrix(w_init, "w_init", hint=_HINT).values
    count = count or len(start)
    if start.shape != (count, count):
        raise ValueError(
            f"w_init must have shape ({count}, {count}), a row and a column for each component; "
            f"got {tuple(start.shape)}."
        )
    return count, start


def separate(
    X: Tensor,
    weights: Tensor | None,
    asked: int | None,
    start: Tensor | None,
    settings: Settings,
    random_state: int | torch.Generator | None,
    progress: bool | None,
) -> ICAFit:
    """FastICA of a checked X (n, p)."""
    white = whiten(X, weights)
    rank = len(white.backward)
    if rank == 0:
        raise ValueError("Every column of X is constant, so there is no signal to separate.")
    k = min(asked or rank, rank)
    if k < (asked or 0):
        warn(f"Only {k} of {asked} components were built: centred X has rank {rank}.")
    if k < rank or start is not None:  # otherwise any white basis serves
        white = white.principal(k)
    if start is None:
        generator = make_generator(random_state)
        start = torch.randn(k, k, generator=generator, dtype=torch.float64, device="cpu")

    Z, shares = white.forward.T @ white.centred.T, None  # (k, n)
    if weights is not None:
        Z, shares = Z[:, weights > 0], weights[weights > 0] / weights.sum()
    with Progress(progress, "Separating", unit="iteration") as bar:
        solver = Solver(Z, shares, settings, bar)
        W, n_iter, converged = solver.solve(start[:k, :k].to(X))
    if not converged:
        warn(
            f"FastICA did not converge in {n_iter} iterations. Raise max_iter or tol, or ask for "
            "fewer components: Gaussian signals cannot be told apart."
        )

    mixing = W @ white.backward
    pve, order = _percentages(mixing, white.sd).sort(descending=True, stable=True)
    sign = largest_entry_sign(mixing)
    W, mixing = (W * sign)[order], (mixing * sign)[order]
    return ICAFit(white.mean, white.forward @ W.T, mixing, pve, n_iter, converged)


def fit_ica(
    X: Data,
    n_components: int | None = None,
    sample_weight: Data = None,
    *,
    algorithm: Algorithm = "parallel",
    fun: Contrast = "logcosh",
    alpha: float = 1.0,
    tol: float | None = None,
    max_iter: int = 200,
    w_init: Data = None,
    random_state: int | torch.Generator | None = None,
    progress: bool | None = False,
) -> ICAFit:
    """Separate mixtures X (n, p), weighted by (n,), into independent signals. No gradients.

    `FastICA` describes the options.

    Examples:
        >>> signals = torch.rand(500, 2, generator=torch.Generator().manual_seed(0))
        >>> fit = fit_ica(signals @ torch.tensor([[3.0, 1.0], [1.0, -1.0]]), random_state=0)
        >>> fit.converged, round(float(fit.pve.sum()))
        (True, 100)
    """
    settings = Settings(algorithm, fun, alpha, tol, max_iter)
    asked, start = read_start(w_init, n_components)
    check_random_state(random_state)
    check_choice("progress", progress, (None, True, False))
    wording = Wording('Correct the value, or use FastICA(missing="mean").')
    data = read_training_data(X, None, sample_weight, target="none", wording=wording)
    X, weights = data.x.values, data.weights
    with torch.no_grad(), full_precision(X.device):
        fit = separate(X, weights, asked, start, settings, random_state, progress)
    return named(fit, data.x.names)


def percent_variance_explained(
    sources: Data, mixing: Data, X: Data = None, *, sample_weight: Data = None
) -> Tensor:
    """The percentage (k,) of the variance of X that each signal explains (Kent, 2011).

    For a centred signal s and its row a of the mixing matrix it is 100 ‖s‖²‖a‖² / ‖centred X‖².
    The values keep the order of the signals, and do not depend on how their scale is split
    with the mixing matrix. They sum to 100 for uncorrelated signals that rebuild X. No gradients.

    Args:
        sources: (n, k), from any method.
        mixing: (k, p), one row for each signal: the transpose of scikit-learn's `mixing_`.
        X: (n, p), the mixtures. The default is `sources @ mixing`.
        sample_weight: (n,).

    Examples:
        >>> sources = [[1, 1], [1, -1], [-1, 1], [-1, -1]]
        >>> percent_variance_explained(sources, [[3, 0], [0, 1]]).round().tolist()
        [90.0, 10.0]
    """
    check_row_order(sources=sources, X=X, sample_weight=sample_weight)
    S = read_matrix(sources, "sources", allow_1d=True, hint=_HINT).values
    A = read_matrix(mixing, "mixing", device=S.device, dtype=S.dtype, hint=_HINT).values
    if len(A) != S.shape[1]:
        raise ValueError(
            f"mixing must have one row for each of the {S.shape[1]} sources; got shape "
            f"{tuple(A.shape)}. Transpose scikit-learn's mixing_."
        )
    with full_precision(S.device):
        if X is None:
            X = S @ A
        else:
            X = read_matrix(X, "X", device=S.device, dtype=S.dtype, hint=_HINT).values
        if X.shape != (len(S), A.shape[1]):
            raise ValueError(
                f"X must have the shape of sources @ mixing, ({len(S)}, {A.shape[1]}); "
                f"got {tuple(X.shape)}."
            )
        weights = read_weights(sample_weight, X)
        s, x = (column_moments(block, weights, ddof=0) for block in (S, X))
        return _percentages((s.scale * s.varies)[:, None] * A, x.scale * x.varies)
