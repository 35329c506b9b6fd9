"""PRESS, RSS and Q² for each component, with the folds as a batch dimension."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import Literal

import torch
from torch import Tensor

from ..._inputs.options import check_choice, check_number
from ..._numerics.deflation import Deflation, score_survives
from ..._numerics.moments import Moments, Shifted, safe_divide, times
from ..._runtime.progress import Progress
from .components import Method, PLSFit, Stage, directions, first_components
from .folds import Rows, divide

Press = Literal["refit", "deflated"]
Q2_LIMIT = 0.0975  # 1 − 0.95²: a component must shrink the root of the error by 5%
#: Larger batches of folds are no faster on a CPU: they leave its cache.
CPU_BATCH_BYTES = 2**25


@dataclass(frozen=True)
class Q2Scores:
    """The cross-validation of H components: Q²ₕ = 1 − PRESSₕ / RSSₕ₋₁.

    The k columns are the responses, or in canonical mode the columns of X. Sums of squares are
    weighted, and in full-sample standard deviations unless `scale` is False.

    Attributes:
        q2: (H,), from the sums over all columns.
        q2_per_response: (H, k). 0 for a column with nothing left to explain.
        press: (H, k), the squared error on held-out rows with 1 … H components.
        rss: (H + 1, k), that of the full-sample fit with 0 … H components.
        folds: (n,), the fold of each row, from 0; −1 for a row of weight 0.

    Examples:
        >>> from torch_ddspls import functional
        >>> from torch_ddspls.datasets import make_latent
        >>> scores = functional.cross_validate_pls(*make_latent(100, 120, random_state=0), 4)
        >>> scores.press.shape, scores.rss.shape
        (torch.Size([4, 3]), torch.Size([5, 3]))
    """

    q2: Tensor
    q2_per_response: Tensor
    press: Tensor
    rss: Tensor
    folds: Tensor

    def n_significant(self, min_q2: float = Q2_LIMIT) -> int:
        """The number of components before the first whose Q² is below `min_q2`.

        Examples:
            >>> from torch_ddspls import datasets, functional
            >>> X, Y = datasets.make_latent(100, 120, random_state=0)
            >>> functional.cross_validate_pls(X, Y).n_significant()
            2
        """
        passed = self.q2 >= check_number("min_q2", min_q2, high=1)
        return int(passed.long().cumprod(0).sum())


def check_press(press: Press, method: Method) -> None:
    """Require a definition of PRESS that the mode has."""
    check_choice("press", press, ("refit", "deflated"))
    if press == "deflated" and method.canonical:
        raise ValueError('press="deflated" needs mode="regression". Use press="refit".')


def _residuals(errors: Tensor, steps: Iterator[Tensor]) -> Iterator[Tensor]:
    """`errors` (r, k), and the same tensor after each step is taken off it in place."""
    yield errors
    yield from map(errors.sub_, steps)


def _squared_errors(residuals: Iterator[Tensor], weights: Tensor) -> Tensor:
    """The weighted column sums (1 + steps, k) of the squares of `_residuals`."""
    return torch.stack([weights @ errors.square() for errors in residuals])


@dataclass
class _Record:
    """The held-out errors of Y with `first` to H components, by fold and then by row."""

    first: int
    parts: list[Tensor] = field(default_factory=list)  # each (H + 1 − first, rows, q)


@dataclass(frozen=True)
class Validator:
    """Cross-validates the components of a full-sample `fit` on the standardized blocks."""

    x: Moments
    y: Moments
    fit: PLSFit
    method: Method
    press: Press
    weights: Tensor  # (n,)
    folds: Tensor  # (n,)
    max_memory: int
    progress: bool | None

    def _refit(
        self, x: Shifted, y: Shifted, rows: Rows, held: Tensor, record: _Record | None
    ) -> Tensor:
        """PRESS (H, k) of the folds `held` (F, r), each with a whole model of its own."""
        stage = Stage.of(Deflation.of(x, y, rows.weights * ~held))
        whole_y = stage.y_rest if self.method.canonical else None
        for _ in self.fit.built:
            stage = stage.add(self.method, keep_weights=False)
        state, (fold, row) = stage.state, held.nonzero().unbind(1)
        scores = state.scores[fold, :, row].T  # (H, held-out rows)

        def residuals(whole: Moments, own: Moments, loadings: Tensor) -> Iterator[Tensor]:
            loadings = loadings * safe_divide(whole.inv_std, own.inv_std)[:, None]  # (F, H, k)
            steps = (t[:, None] * c[fold] for t, c in zip(scores, loadings.unbind(1), strict=True))
            return _residuals((own.block.values[row] - own.centre[fold]) * whole.inv_std, steps)

        slopes = state.y_loadings if whole_y is None else state.duals @ whole_y.mT
        if record is not None:
            kept = islice(residuals(self.y, state.y, slopes), record.first, None)
            record.parts.append(torch.stack([errors * self.y.scale for errors in kept]))
        if self.method.canonical:
            scored = residuals(self.x, state.x, state.x_loadings)
        else:
            scored = residuals(self.y, state.y, slopes)
        return _squared_errors(scored, rows.weights[row])[1:]

    def _deflated(self, x: Shifted, y: Shifted, rows: Rows, held: Tensor) -> Tensor:
        """PRESS (H, q) of the folds `held` (F, r), which refit only the last component."""
        X = Moments(x, self.x.centre, self.x.inv_std).standardized()
        Y = Moments(y, self.y.centre, self.y.inv_std).standardized()
        fit, w = self.fit, (rows.weights / rows.weights.sum() * ~held)[:, None]  # (F, 1, r)
        fold, row = held.nonzero().unbind(1)
        sums = []
        for U, P, C in zip(fit.x_weights.T, fit.x_loadings.T, fit.y_loadings.T, strict=True):
            u, _ = directions(times(w * Y.T, X), self.x, self.y, self.method.scale)
            t = times(u, X.T)  # (F, 1, r)
            variance = (w * t.square()).sum(-1, keepdim=True)
            variance = variance * score_survives(variance, torch.zeros_like(variance))
            c = safe_divide((w * t) @ Y, variance)  # (F, 1, q)
            errors = Y[row] - t[fold, :, row] * c[fold, 0]
            sums.append(rows.weights[row] @ errors.square())
            score = X @ U
            X.addr_(score, P, alpha=-1)
            Y.addr_(score, C, alpha=-1)
        return torch.stack(sums)

    def _batch_size(self, rows: Rows) -> int:
        """How many folds fit in the budget at once; at least one."""
        r, (p, H), q = len(rows.values), self.fit.x_weights.shape, len(self.fit.y_weights)
        numbers = (5 * q + 12) * (p + r) + 5 * H * r + 6 * min(p, q) ** 2 + 3 * H * (H + q)
        if self.method.canonical:
            numbers += 3 * H * p + 3 * (q + H) * r
        size, max_memory = numbers * rows.values.element_size(), self.max_memory
        if rows.values.is_cpu:  # but enough folds must share each reading of a large X
            max_memory = min(max_memory, max(CPU_BATCH_BYTES, 32 * size))
        return max(1, max_memory // size)

    def _press(self, record: _Record | None) -> Tensor:
        x, y, (p, H), folds = self.x.block, self.y.block, self.fit.x_weights.shape, self.folds
        everything = Rows(torch.cat([x.values, y.values], 1), self.weights, folds)
        if bool((folds < 0).any()):
            everything = everything.select(folds >= 0)
        score = partial(self._refit, record=record) if self.press == "refit" else self._deflated
        total, count = self.weights.new_zeros(()), int(folds.max()) + 1
        with Progress(self.progress, "Cross-validating", count, "fold") as bar:
            for rows, numbers in divide(everything, range(count), max(H, 1) * (len(y.unit) + 1)):
                X, Y = rows.values[:, :p], rows.values[:, p:]
                blocks = [Shifted(v, v.square(), b.origin, b.unit) for v, b in ((X, x), (Y, y))]
                n_batches = -(-len(numbers) // self._batch_size(rows))
                own = torch.arange(numbers.start, numbers.stop, device=X.device)
                for batch in own.tensor_split(n_batches):
                    total = total + score(blocks[0], blocks[1], rows, rows.folds == batch[:, None])
                    bar.advance(len(batch))
        return total

    def _by_row(self, record: _Record) -> Tensor:
        """The record as (components, n, q), with 0 for a row of weight 0."""
        errors, n = torch.cat(record.parts, 1), len(self.folds)
        rows = self.folds.argsort(stable=True)[n - errors.shape[1] :]  # fold −1 comes first
        return errors.new_zeros(len(errors), n, errors.shape[2]).index_copy_(1, rows, errors)

    def errors(self, count: int) -> Tensor:
        """The raw held-out errors (n, q) of Y, when each fold refits `count` components."""
        record = _Record(count)
        replace(self, fit=first_components(self.fit, count), press="refit")._press(record)
        return self._by_row(record)[0]

    def run(self, keep_errors: bool = False) -> tuple[Q2Scores, Tensor | None]:
        """The scores; and the `errors` (H + 1, n, q) of each count, if they come at little cost."""
        fit, weights, folds, canonical = self.fit, self.weights, self.folds, self.method.canonical
        target, loadings = (self.x, fit.x_loadings) if canonical else (self.y, fit.y_loadings)
        used, H = (folds >= 0).nonzero()[:, 0], len(fit.built)
        steps = map(torch.outer, fit.x_scores[used].T, loadings.T)
        rss = _squared_errors(_residuals(target.standardized()[used], steps), weights[used])
        size = 3 * (H + 1) * self.y.block.values.numel() * rss.element_size()  # with its copies
        is_cheap = H > 0 and self.press == "refit" and 4 * size <= self.max_memory
        record = _Record(0) if keep_errors and is_cheap else None
        press = self._press(record) if H else rss[:0]
        return self._scores(target, rss, press), None if record is None else self._by_row(record)

    def _scores(self, target: Moments, rss: Tensor, press: Tensor) -> Q2Scores:
        """From the standardized sums (H + 1, k) and (H, k) of the columns of `target`."""
        # A column that is explained down to rounding has no ratio worth reporting.
        before = rss[:-1] * (rss[:-1] > (64 * torch.finfo(rss.dtype).eps) ** 2 * rss[0])
        sd = torch.ones_like(target.inv_std) if self.method.scale else target.scale * target.varies
        share = safe_divide(sd, sd.max()).square()
        return Q2Scores(
            q2=safe_divide((rss[:-1] - press) @ share, rss[:-1] @ share),
            q2_per_response=safe_divide(before - press, before),
            press=press * sd.square(),
            rss=rss * sd.square(),
            folds=self.folds,
        )
