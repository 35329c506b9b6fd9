"""The pure functions under the modules: tensors in, immutable results out."""

from ._ccr.fit import CCRFit
from ._ccr.functions import cross_validate_ccr, describe_variables, fit_ccr
from ._core.result import ComponentFit
from ._ddspls.functions import (
    BootstrapScores,
    bootstrap_scores,
    draw_resamples,
    fit_ddspls,
    noise_floor,
    oob_loss,
)
from ._ica.functions import ICAFit, fit_ica, percent_variance_explained
from ._pls.components import PLSFit
from ._pls.functions import cross_validate_pls, fit_pls
from ._scglr.fit import SCGLRFit
from ._scglr.functions import cross_validate_scglr, fit_panel_glmm, fit_scglr
from ._scglr.panel_fit import PanelFit

__all__ = [
    "BootstrapScores",
    "CCRFit",
    "ComponentFit",
    "ICAFit",
    "PLSFit",
    "PanelFit",
    "SCGLRFit",
    "bootstrap_scores",
    "cross_validate_ccr",
    "cross_validate_pls",
    "cross_validate_scglr",
    "describe_variables",
    "draw_resamples",
    "fit_ccr",
    "fit_ddspls",
    "fit_ica",
    "fit_panel_glmm",
    "fit_pls",
    "fit_scglr",
    "noise_floor",
    "oob_loss",
    "percent_variance_explained",
]
