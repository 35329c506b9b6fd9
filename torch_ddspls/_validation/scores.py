"""The scores of held-out predictions, pooled over the folds. A cell of weight 0 does not count."""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .._numerics.ranking import auc
from .._results.held_out import root_mean_square


def value_scores(predicted: Tensor, observed: Tensor, weights: Tensor) -> dict[str, Tensor]:
    """R² and RMSE (q,) of values (n, q). R² is NaN for a constant response."""
    offsets = observed - observed.gather(
        0, weights.argmax(0, keepdim=True)
    )  # exactly 0 if constant
    mean = torch.where(weights > 0, offsets * (weights / weights.sum(0)), 0.0).sum(0)
    sd, rmse = (root_mean_square(e, weights) for e in (offsets - mean, observed - predicted))
    return {"r2": torch.where(sd > 0, 1 - (rmse / sd).square(), torch.nan), "rmse": rmse}


def class_scores(
    probabilities: Tensor, codes: Tensor, observed: Tensor, weights: Tensor
) -> dict[str, Tensor]:
    """Figures (q,) and counts (q, K, K), of probabilities (n, q, K) and predicted codes (n, q).

    Balanced accuracy and AUC are means over the classes that occur, each against the rest.
    """
    count = probabilities.shape[-1]
    members = one_hot(observed.nan_to_num().long(), count).to(weights).permute(1, 2, 0)  # (q, K, n)
    cells = (observed.nan_to_num().long() * count + codes).T  # (q, n)
    confusion = weights.new_zeros(len(cells), count**2).scatter_add_(1, cells, weights.T)
    confusion = confusion.view(-1, count, count)
    hits = confusion.diagonal(0, 1, 2)
    return {
        "accuracy": hits.sum(1) / confusion.sum((1, 2)),
        "balanced_accuracy": (hits / confusion.sum(2)).nanmean(1),
        "auc": auc(probabilities.permute(1, 2, 0), members, weights.T[:, None]).nanmean(1),
        "confusion": confusion,
    }
