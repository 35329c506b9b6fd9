"""Cross-validation over the observed cells of Y."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._numerics.masked import MaskedDeflation
from ..._runtime.progress import Progress
from .components import Method, Stage
from .validation import CPU_BATCH_BYTES, Press, Q2Scores, Validator


def check_missing_y(method: Method, press: Press) -> None:
    """Refuse the options that need whole rows of Y."""
    if method.canonical or press == "deflated":
        option, value = ("mode", "regression") if method.canonical else ("press", "refit")
        raise ValueError(
            f'Y has NaN, which needs {option}="{value}": the other {option} works on whole rows '
            "of Y. Use that, or drop the rows."
        )


@dataclass(frozen=True)
class MaskedValidator(Validator):
    """A `Validator` for the data of `start`. Each count of components has its own regression."""

    start: MaskedDeflation

    def _residuals(self, state: MaskedDeflation, count: int) -> Iterator[Tensor]:
        """The standardized errors (..., q, n) with 0 to `count` components."""
        stage = Stage.of(state)
        yield state.errors(self.y)
        for _ in range(count):
            stage = stage.add(self.method, keep_weights=False)
            assert isinstance(stage.state, MaskedDeflation)
            yield stage.state.errors(self.y)

    def _held_out(self, count: int) -> Tensor:
        """Those errors (count + 1, n, q) of each row in its fold; 0 for a row of weight 0."""
        (q, n), p, like = self.start.residual.shape, len(self.x.centre), self.weights
        numbers = (5 * q + 12) * p + (12 * q + 6 * count + 12) * n + 6 * min(p, q) ** 2
        size = (numbers + 4 * q * (count + 1) ** 2) * like.element_size()
        room = min(self.max_memory, CPU_BATCH_BYTES) if like.is_cpu else self.max_memory
        folds = torch.arange(int(self.folds.max()) + 1, device=like.device)
        errors = like.new_zeros(count + 1, n, q)
        with Progress(self.progress, "Cross-validating", len(folds), "fold") as bar:
            for batch in folds.split(max(1, room // size)):
                held = self.folds == batch[:, None]
                fold, row = held.nonzero().unbind(1)
                for h, found in enumerate(
                    self._residuals(self.start.reweighted(like * ~held), count)
                ):
                    errors[h, row] = found[fold, :, row]
                bar.advance(len(batch))
        return errors

    def errors(self, count: int) -> Tensor:
        return self._held_out(count)[-1] * self.y.scale

    def run(self, keep_errors: bool = False) -> tuple[Q2Scores, Tensor | None]:
        count, weights = len(self.fit.built), self.weights
        rss = torch.stack([e.square() @ weights for e in self._residuals(self.start, count)])
        errors = self._held_out(count)
        return self._scores(self.y, rss, weights @ errors[1:].square()), errors * self.y.scale
