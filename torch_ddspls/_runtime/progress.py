"""The progress bar of a fit."""

import sys
import time
from typing import Any

QUIET_SECONDS = 2.0


def _can_write() -> bool:
    """Whether `sys.stderr` is usable. GUI programs have none, and daemons may have closed it."""
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


class Progress:
    """A tqdm bar as a context manager: always, never, or (None) once the work has proved slow.

    A quick fit neither imports tqdm nor builds a bar, which would take as long as the fit.
    """

    def __init__(
        self, show: bool | None, description: str, total: int | None = None, unit: str = "step"
    ) -> None:
        self._wait = QUIET_SECONDS if show is None else 0.0 if show else float("inf")
        self._description, self._total, self._unit = description, total, unit
        self._start = time.monotonic()
        self._done = 0
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        self.advance(0)
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def restart(self, description: str, total: int | None) -> None:
        """Begin another stage on the same bar."""
        self._description, self._total, self._done = description, total, 0
        if self._bar is not None:
            self._bar.set_description_str(description, refresh=False)
            self._bar.total, self._bar.initial = total, 0  # `reset` keeps both
            self._bar.reset()

    def advance(self, steps: int = 1) -> None:
        """Count finished steps."""
        self._done += steps
        if self._bar is not None:
            self._bar.update(steps)
        elif time.monotonic() - self._start >= self._wait and _can_write():
            from tqdm.auto import tqdm

            self._bar = tqdm(
                desc=self._description, total=self._total, initial=self._done, unit=self._unit
            )
