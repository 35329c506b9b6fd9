"""Data-driven sparse PLS, and its neighbours, as PyTorch modules."""

from . import datasets, functional
from ._base.names import publish as _publish
from ._companions.ccr.descriptives import Descriptives
from ._companions.ccr.model import CCR
from ._companions.ccr.options import LogisticOptions, RandomFolds, StepDown, ValidationSet
from ._companions.ccr.results import CCRCurve, CCRResult, CCRRows
from ._companions.glm.model import SCGLR
from ._companions.glm.panel import PanelGLMM
from ._companions.glm.validation import SCGLRValidation
from ._companions.ica.model import FastICA
from ._companions.pls.model import PLS
from ._companions.pls.validation import Q2Scores
from ._ddspls.classifier import DDSPLSClassifier
from ._ddspls.loss import OOBLoss
from ._ddspls.regressor import DDSPLS
from ._ddspls.results import PruningCurve, SelectionPath, Stability, Tuning, TuningCurve
from ._networks.extraction import extract_features
from ._networks.features import LayerFeatures
from ._report.tables.summary import Summary, Table
from ._results.latent import OutlierDistances
from ._runtime.errors import FitWarning, NotFittedError, UnderfitWarning
from ._validation.functions import cross_validate, permutation_test
from ._validation.results import CrossValidation, PermutationTest

__version__ = "0.3.0"

__all__ = [
    "CCR",
    "DDSPLS",
    "PLS",
    "SCGLR",
    "CCRCurve",
    "CCRResult",
    "CCRRows",
    "CrossValidation",
    "DDSPLSClassifier",
    "Descriptives",
    "FastICA",
    "FitWarning",
    "LayerFeatures",
    "LogisticOptions",
    "NotFittedError",
    "OOBLoss",
    "OutlierDistances",
    "PanelGLMM",
    "PermutationTest",
    "PruningCurve",
    "Q2Scores",
    "RandomFolds",
    "SCGLRValidation",
    "SelectionPath",
    "Stability",
    "StepDown",
    "Summary",
    "Table",
    "Tuning",
    "TuningCurve",
    "UnderfitWarning",
    "ValidationSet",
    "cross_validate",
    "datasets",
    "extract_features",
    "functional",
    "permutation_test",
]
_publish(__name__)
