"""Data-driven sparse PLS, and its neighbours, as PyTorch modules."""

from . import datasets, functional
from ._core.errors import FitWarning, NotFittedError

__version__ = "0.1.0"

__all__ = [
    "FitWarning",
    "NotFittedError",
    "datasets",
    "functional",
]
