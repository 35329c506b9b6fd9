"""The warnings of many fits, counted by kind."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._runtime.errors import warn

_DETAIL = re.compile(r"[-\d.,\[\] ]*\d[\d.,\[\] ]*")  # numbers, and lists of them


class WarningCollector:
    """Counts warnings by kind: by category, and by first sentence apart from its numbers."""

    def __init__(self) -> None:
        self._first: dict[tuple[Any, str], str] = {}
        self._counts: Counter[tuple[Any, str]] = Counter()
        self._fits = 0

    @contextmanager
    def record(self, *, is_fit: bool = True) -> Iterator[None]:
        """Hold back the warnings of one fit, or those on all the data, which fits only repeat."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
        kinds = {}
        for item in caught:
            text = str(item.message)
            kinds[item.category, _DETAIL.sub(" ", text.partition(". ")[0]).strip()] = text
        self._fits += is_fit
        for kind, text in kinds.items():
            if kind not in self._first:
                self._first[kind] = text
                self._counts[kind] = int(is_fit)
            elif self._counts[kind]:
                self._counts[kind] += 1

    def messages(self, fits: str = "fits") -> list[str]:
        """The first message of each kind, with the number of fits that gave it."""
        return [
            f"In {count:,} of {self._fits:,} {fits}: {text}"
            if (count := self._counts[kind])
            else text
            for kind, text in self._first.items()
        ]

    def emit(self) -> None:
        """Warn once of each kind, in its own category."""
        for (category, _), message in zip(self._first, self.messages(), strict=True):
            warn(message, category)
