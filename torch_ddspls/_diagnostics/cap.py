"""The warning that `max_components` has cut a model short."""

from .._runtime.errors import warn


def is_worth_adding(before: float, after: float, count: int) -> bool:
    """Whether one more component clearly raises a score, at most 1, that `count` have reached.

    It must take 1% off the error. With many classes no component can do that, so a tenth of the
    earlier components' mean gain will do as well.
    """
    needed = min((1 - before) / 100, before / count / 10)
    return after - before > max(needed, 1e-6)


def warn_of_cap(limit: int, subject: str = "the model") -> None:
    """Say that a search has ended at `max_components`, which is `limit`, while it still gained."""
    warn(
        f"max_components={limit} cuts {subject} short: the held-out error was still falling. "
        "Raise it, or set n_components if that many are wanted."
    )
