"""The pure functions under the modules: tensors in, immutable results out."""

from ._base.names import publish as _publish
from ._companions.ccr.fit import CCRFit
from ._companions.ccr.functions import cross_validate_ccr, describe_variables, fit_ccr
from ._companions.glm.fit import SCGLRFit
from ._companions.glm.functions import cross_validate_scglr, fit_panel_glmm, fit_scglr
from ._companions.glm.panel_fit import PanelFit
from ._companions.ica.functions import ICAFit, fit_ica, percent_variance_explained
from ._companions.pls.components import PLSFit
from ._companions.pls.functions import cross_validate_pls, fit_pls
from ._ddspls.functions import (
    BootstrapScores,
    bootstrap_scores,
    draw_resamples,
    fit_ddspls,
    noise_floor,
    oob_loss,
)
from ._results.components import ComponentFit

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
_publish(__name__)
