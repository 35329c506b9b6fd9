"""The package's exception and warning classes."""

import warnings

from .._internals.frames import user_stacklevel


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
    """A fit ended with less than was asked for, will be slow, or has data that look mistaken.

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
    warnings.warn(message, category, stacklevel=user_stacklevel())
