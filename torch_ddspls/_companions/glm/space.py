"""The coordinates in which components are sought."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._inputs.arrays import Data
from ..._inputs.checks import read_matrix
from ..._inputs.options import check_integer, check_number
from ..._numerics.leading import largest_entry_sign, leading_pair, normalize
from ..._numerics.moments import column_moments
from .ping import Relevance

TUNED = ("tradeoff", "locality", "tau")  # the settings that cross-validation can choose


@dataclass(frozen=True)
class Settings:
    """The options of the criterion and of its iteration."""

    tradeoff: float
    locality: float
    tau: float
    tol: float
    max_iter: int

    def tolerance(self, dtype: torch.dtype) -> float:
        """`tol`, or the smallest change that this precision can tell from rounding."""
        return max(self.tol, 500 * torch.finfo(dtype).eps)

    def movement(self, before: Tensor, after: Tensor) -> Tensor:
        """How far a component's direction moved, (1,), as far as convergence goes.

        Under fit alone, one with nothing left to explain has no direction to settle on. The
        change of the linear predictor then covers all that matters.
        """
        return torch.dist(after, before)[None] * (self.tradeoff > 0)


def read_settings(
    tradeoff: object, locality: object, tau: object, tol: object, max_iter: object
) -> Settings:
    return Settings(
        check_number("tradeoff", tradeoff, 0, 1),
        check_number("locality", locality, 1),
        check_number("tau", tau, 0, 1),
        check_number("tol", tol, 0),
        check_integer("max_iter", max_iter),
    )


def read_starts(starts: Data, like: Tensor) -> Tensor | None:
    """A user's starting weights (p, any number), for X like `like` (n, p)."""
    if starts is None:
        return None
    block = read_matrix(starts, "starts", device=like.device, dtype=like.dtype, allow_1d=True)
    if len(block.values) != like.shape[1]:
        raise ValueError(
            f"starts has {len(block.values)} rows, but X has {like.shape[1]} columns. "
            "Pass (columns of X, components)."
        )
    return block.values


@dataclass(frozen=True)
class Axes:
    """The principal axes of a standardized block, as many (d) as its rank."""

    mean: Tensor  # (p,)
    scale: Tensor  # (p,)
    vectors: Tensor  # (p, d)
    spread: Tensor  # (d,), the standard deviations of the scores
    scores: Tensor  # (n, d), of variance 1


def principal_axes(block: Tensor, weights: Tensor) -> Axes:
    """The axes of (n, p), standardized with divisor n. A constant column takes no part."""
    if not block.shape[1]:
        none = block.new_zeros(0)
        return Axes(none, none, none.view(0, 0), none, block)
    moments = column_moments(block, weights, ddof=0)
    standard, eps = moments.standardized(), torch.finfo(block.dtype).eps
    weighted = standard * (weights / weights.sum()).sqrt()[:, None]
    if len(block) < block.shape[1]:  # LAPACK is quicker on tall matrices
        vectors, spread, _ = torch.linalg.svd(weighted.T, full_matrices=False)
    else:
        _, spread, rows = torch.linalg.svd(weighted, full_matrices=False)
        vectors = rows.T
    # Rounding comes from the decomposition, and from storing columns that lie far from 0.
    stored = (eps * moments.mean * moments.varies / moments.scale).norm().clamp_max(eps**0.4)
    rank = int((spread > 4 * eps * max(block.shape) ** 0.5 * spread[0] + stored).sum())
    vectors, spread = vectors[:, :rank] * moments.varies[:, None], spread[:rank]
    return Axes(moments.mean, moments.scale, vectors, spread, standard @ (vectors / spread))


class Space:
    """The directions that are left for the next component, as unit vectors v.

    An optimal u lies in the span of the axes, and there M = τI + (1 − τ)S is diagonal. So the
    constraint uᵀMu = 1 becomes a sphere of at most min(n, p) dimensions, and each component
    found removes one of them, which makes later scores orthogonal to its own.
    """

    def __init__(self, axes: Axes, settings: Settings) -> None:
        self.axes, self.settings = axes, settings
        # Fit alone ignores the norm, so then the best conditioned one serves.
        tau = settings.tau if settings.tradeoff else 0.0
        self._stretch = axes.spread * (tau + (1 - tau) * axes.spread.square()).rsqrt()
        #: The components so far (d, h), as orthonormal combinations of `axes.scores`.
        self.found = axes.spread.new_zeros(len(axes.spread), 0)
        self._follow_up: Tensor | None = None
        self._restrict()

    def _restrict(self) -> None:
        count = self.found.shape[1]
        constraints = self._stretch[:, None] * self.found
        self._free = torch.linalg.qr(constraints, mode="complete").Q[:, count:]
        self._combine = self._stretch[:, None] * self._free
        self.scores = self.axes.scores @ self._combine
        covariances = self.axes.vectors @ (self.axes.spread[:, None] * self._combine)
        self.relevance = Relevance(covariances, self.settings.locality)

    @property
    def exhausted(self) -> bool:
        return self.found.shape[1] == len(self.found)

    def _unit(self, v: Tensor) -> Tensor:
        combination = self._combine @ v
        return normalize(combination - self.found @ (combination @ self.found))

    def component(self, v: Tensor) -> Tensor:
        """The scores (n, 1) of v, with variance 1."""
        return self.axes.scores @ self._unit(v)[:, None]

    def on_axes(self, products: Tensor) -> Tensor:
        """A vector's products with `axes.scores`, from those with `scores`, up to `found`."""
        return torch.mv(self._free, products) / self._stretch

    def sign(self, v: Tensor) -> Tensor:
        """The sign that makes the largest weight of v's component positive."""
        return largest_entry_sign(self.axes.vectors @ (self._unit(v) / self.axes.spread))

    def add(self, v: Tensor) -> None:
        """Freeze a component."""
        covariances = self.axes.vectors * self.axes.spread
        unit = self._unit(v)
        slope = Relevance(covariances, self.settings.locality).gradient(unit[None])[0]
        self._follow_up = normalize(slope * self._stretch)
        self.found = torch.cat([self.found, unit[:, None]], 1)
        self._restrict()

    def weights(self) -> tuple[Tensor, Tensor]:
        """The weights u (p, h), with uᵀMu = 1, and the standard deviations (h,) of their scores."""
        tau, along = self.settings.tau, self.found / self.axes.spread[:, None]
        spread = (tau * along.square().sum(0) + (1 - tau)).rsqrt()
        return self.axes.vectors @ along * spread, spread

    def starts(self, covariances: Tensor, given: Tensor | None) -> Tensor:
        """Unit starts (m, free): the user's, or the PCA, PLS and follow-up directions.

        `covariances` (q, d) are those of the working responses with `axes.scores`.
        """
        count, spread = self.found.shape[1], self.axes.spread
        small = torch.finfo(spread.dtype).eps ** 0.5
        if given is not None and count < given.shape[1]:
            start = normalize((given[:, count] @ self.axes.vectors) * spread / self._stretch)
            if float((start := start @ self._free).norm()) < small:
                raise ValueError(
                    f"Column {count} of starts gives no scores beyond the earlier components."
                )
            return normalize(start)[None]
        # X less its regression on the components so far is axes.scores @ residual @ vectorsᵀ.
        residual = spread.diag() - self.found @ (self.found.T * spread)
        directions = [leading_pair(matrix)[1] for matrix in (residual, covariances @ residual)]
        starts = normalize(torch.stack(directions) @ residual.T / self._stretch)
        if self._follow_up is not None:
            starts = torch.cat([starts, self._follow_up[None]])
        starts = starts @ self._free
        return normalize(starts[starts.norm(dim=1) > small])
