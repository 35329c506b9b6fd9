"""Data-driven sparse PLS, and its neighbours, as PyTorch modules."""

from . import datasets, functional
from ._core.errors import FitWarning, NotFittedError
from ._core.latent import OutlierDistances
from ._ddspls.classifier import DDSPLSClassifier
from ._ddspls.curves import Stability, Tuning, TuningCurve
from ._ddspls.regressor import DDSPLS
from ._ica.model import FastICA
from ._pls.model import PLS
from ._pls.validation import Q2Scores
from ._report.summary import Summary, Table

__version__ = "0.1.0"

__all__ = [
    "DDSPLS",
    "PLS",
    "DDSPLSClassifier",
    "FastICA",
    "FitWarning",
    "NotFittedError",
    "OutlierDistances",
    "Q2Scores",
    "Stability",
    "Summary",
    "Table",
    "Tuning",
    "TuningCurve",
    "datasets",
    "functional",
]
