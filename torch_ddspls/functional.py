"""The pure functions under the modules: tensors in, immutable results out."""

from ._core.result import ComponentFit
from ._ddspls.functions import (
    BootstrapScores,
    bootstrap_scores,
    draw_resamples,
    fit_ddspls,
    noise_floor,
    oob_loss,
)

__all__ = [
    "BootstrapScores",
    "ComponentFit",
    "bootstrap_scores",
    "draw_resamples",
    "fit_ddspls",
    "noise_floor",
    "oob_loss",
]
