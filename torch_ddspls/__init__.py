"""Data-driven sparse PLS, and its neighbours, as PyTorch modules."""

from . import datasets, functional
from ._ccr.descriptives import Descriptives
from ._ccr.model import CCR
from ._ccr.options import LogisticOptions, RandomFolds, StepDown, ValidationSet
from ._ccr.results import CCRCurve, CCRResult, CCRRows
from ._core.errors import FitWarning, NotFittedError
from ._core.latent import OutlierDistances
from ._ddspls.classifier import DDSPLSClassifier
from ._ddspls.curves import Stability, Tuning, TuningCurve
from ._ddspls.regressor import DDSPLS
from ._ica.model import FastICA
from ._pls.model import PLS
from ._pls.validation import Q2Scores
from ._report.summary import Summary, Table
from ._scglr.model import SCGLR
from ._scglr.panel import PanelGLMM
from ._scglr.validation import SCGLRValidation

__version__ = "0.1.0"

__all__ = [
    "CCR",
    "DDSPLS",
    "PLS",
    "SCGLR",
    "CCRCurve",
    "CCRResult",
    "CCRRows",
    "DDSPLSClassifier",
    "Descriptives",
    "FastICA",
    "FitWarning",
    "LogisticOptions",
    "NotFittedError",
    "OutlierDistances",
    "PanelGLMM",
    "Q2Scores",
    "RandomFolds",
    "SCGLRValidation",
    "Stability",
    "StepDown",
    "Summary",
    "Table",
    "Tuning",
    "TuningCurve",
    "ValidationSet",
    "datasets",
    "functional",
]
