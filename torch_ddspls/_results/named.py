"""The column names that the results of `functional` remember."""

from collections.abc import Sequence
from typing import TypeVar

from torch import Tensor

from .._inputs.arrays import Data, select_columns, to_tensor
from .._inputs.rows import read_rows


class NamedFit:
    """A fit that matches new tables by name, if it was made from one.

    The names are no dataclass field, so that code which maps over the fields meets only numbers.
    """

    x_mean: Tensor
    _feature_names: tuple[str, ...] | None = None

    def _rows(self, X: Data) -> Tensor:
        """New rows (..., p), with their graph. Their values are not checked."""
        if self._feature_names is not None:
            X = to_tensor(select_columns(X, self._feature_names, "X", strict=False), "X")
        return read_rows(X, self.x_mean, check=False)[0]


F = TypeVar("F", bound=NamedFit)


def named(fit: F, names: Sequence[str] | None) -> F:
    """A fit that was just made, with the names of its columns."""
    if names is not None:
        vars(fit)["_feature_names"] = tuple(names)
    return fit
