"""ddsPLS at given thresholds: threshold, leading pair, deflate. See docs/method.md.

Everything is differentiable, and leading dimensions are separate fits.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Generic, TypeVar, cast

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from .._numerics.deflation import Deflation, entry_noise
from .._numerics.gram import GramDeflation
from .._numerics.leading import leading_pair
from .._numerics.moments import is_inference, shift_columns

State = TypeVar("State", Deflation, GramDeflation)  # of rows, or of their covariances alone
Path = tuple[float, ...]  # the thresholds of the components so far


def start_fit(X: Tensor, Y: Tensor, weights: Tensor | None) -> Deflation:
    """Standardize X (n, p) and Y (n, q), under weights (n,)."""
    used = None if weights is None else weights > 0
    # A search picks columns, so each is stored in one piece.
    x, y = (shift_columns(block, used, by_column=True) for block in (X, Y))
    return Deflation.of(x, y, X.new_ones(len(X)) if weights is None else weights)


def soft_threshold(matrix: Tensor, threshold: Tensor | float) -> Tensor:
    """sign(M)·max(|M| − λ, 0), with exact zeros where the difference is only rounding."""
    if isinstance(threshold, float) and is_inference():
        return torch.hardshrink(softshrink(matrix, threshold), entry_noise(matrix.dtype))
    values = matrix.detach()
    passes = values.abs() > threshold + entry_noise(matrix.dtype)
    return (matrix - values.sign() * threshold) * passes


def add_components(state: State, thresholds: Iterable[Tensor | float]) -> State:
    """One more component for each threshold, which broadcasts against (..., q, p)."""
    for threshold in thresholds:
        # 1. Shrink M, the covariances of the deflated Y and X.
        S = soft_threshold(state.covariance, threshold)
        # 2. The weights of Y and X are the leading singular vectors of what is left.
        v, u = leading_pair(S)
        # 3. and 4. Take the score t = Xu out of X, and out of each response with an entry in S.
        state = state.extend(u.unsqueeze(-2), S.detach().abs().amax(-1))
        v = (v * state.built[..., -1:]).unsqueeze(-2)
        state = replace(state, y_weights=(*state.y_weights, v))
    return state


def add_ridge(state: State, ridge: Tensor | float) -> State:
    """Our extension, after the last component: penalize the coefficients by refitting c."""
    if not state.x_weights or (not isinstance(ridge, Tensor) and ridge == 0):
        return state
    return cast(State, state.regressed(ridge))


class PathCache(Generic[State]):
    """The deflation after any thresholds. It goes on from the last one asked for, if it can."""

    def __init__(self, start: State) -> None:
        self.start: State = start
        self._last: tuple[Path, State] = ((), start)

    def after(self, path: Path) -> State:
        done, state = self._last
        if path[: len(done)] != done:
            done, state = (), self.start
        self._last = (path, add_components(state, path[len(done) :]))
        return self._last[1]
