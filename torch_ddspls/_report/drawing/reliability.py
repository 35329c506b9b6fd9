"""The reliability plot: whether what gets a probability of 0.8 happens in 8 cases of 10."""

from typing import Any

import numpy as np

from ..values import host
from .canvas import Canvas
from .lettering import legend
from .marks import GREY, GUIDE, PALETTE

_BINS = 10


def plot_reliability(
    canvas: Canvas, probabilities: Any, observed: Any, weights: Any, rows: str
) -> None:
    """For `probabilities` (n, q, K), and `observed` codes (n, q) with `weights`, of some `rows`.

    With two classes it shows the probability of the second, and otherwise that of the likeliest.
    """
    used = host(weights) > 0
    values, observed, weights = (host(each)[used] for each in (probabilities, observed, weights))
    is_binary = values.shape[1] == 2
    chance = values[:, 1] if is_binary else values.max(1)
    happens = observed == (1 if is_binary else values.argmax(1))
    bins, weights = np.minimum(chance * _BINS, _BINS - 1).astype(int), weights / weights.sum()
    sums = np.stack(
        [np.bincount(bins, weights * each, _BINS) for each in (1, chance, happens, weights)]
    )
    (filled,) = sums[0].nonzero()
    share, (x, y, squares) = sums[0, filled], sums[1:, filled] / sums[0, filled]
    ax = canvas.axes((5.2, 5.0))
    label = "share of all predictions"
    ax.bar((filled + 0.5) / _BINS, share, 0.9 / _BINS, color=GREY, alpha=0.25, label=label)
    ax.plot([0, 1], [0, 1], linestyle="--", label="calibrated", **GUIDE)
    error = np.sqrt((x * (1 - x)).clip(0) * squares / share)  # of the share, if it is calibrated
    ax.errorbar(x, y, error, color=PALETTE[0], marker="o", linewidth=1.1, label="observed ± se")
    legend(ax, below=True)
    ax.set(
        xlabel="predicted probability" + ("" if is_binary else " of the likeliest class"),
        ylabel="observed share" if is_binary else "share correct",
        title=f"Reliability, {rows}\nmean calibration error {share @ np.abs(x - y):.3f}",
        xlim=(-0.03, 1.03),
        ylim=(-0.03, 1.03),
    )
