"""The package's exception and warning classes."""

import os
import sys
import warnings
from pathlib import Path
from types import FrameType

import torch

_LIBRARIES = (f"{Path(__file__).parents[1]}{os.sep}", f"{Path(torch.__file__).parent}{os.sep}")


class NotFittedError(ValueError, AttributeError):
    """A model was used before `fit`.

    Examples:
        >>> from torch_ddspls import DDSPLS, NotFittedError
        >>> try:
        ...     DDSPLS().coef_
        ... except NotFittedError as error:
        ...     print(error)
        This DDSPLS is not fitted yet: call fit, or load a saved model, first.
    """


class FitWarning(UserWarning):
    """A fit ended with less than was asked for, or its data look like a mistake.

    Examples:
        >>> import warnings
        >>> from torch_ddspls import FitWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", FitWarning)
    """


class UnderfitWarning(FitWarning):
    """A dense model predicts clearly better than the one that `criterion="gap"` chose.

    Examples:
        >>> import warnings
        >>> from torch_ddspls import UnderfitWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", UnderfitWarning)
    """


def warn(message: str, category: type[FitWarning] = FitWarning) -> None:
    """Issue a `FitWarning` that points at the first caller outside this package and torch."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
