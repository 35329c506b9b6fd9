"""How well predicted classes and probabilities meet the observed classes."""

import torch
from torch import Tensor


def classification_scores(
    probabilities: Tensor, codes: Tensor, observed: Tensor, weights: Tensor
) -> dict[str, Tensor]:
    """Scores (q,) and confusion counts (q, K, K), of `probabilities` (n, q, K) and `codes` (n, q).

    `observed` (n, q) holds codes, or anything where the `weights` are 0. Balanced accuracy is a
    mean over the classes that occur. A probability of 0 counts as the precision's epsilon.
    """
    count, observed = probabilities.shape[2], observed.nan_to_num().long()
    cells = (observed * count + codes).T  # (q, n)
    confusion = weights.new_zeros(len(cells), count**2).scatter_add_(1, cells, weights.T)
    confusion = confusion.view(-1, count, count)
    hits, total = confusion.diagonal(0, 1, 2), confusion.sum((1, 2))
    own = probabilities.gather(2, observed[..., None])[..., 0].where(weights > 0, 1)
    return {
        "accuracy": hits.sum(1) / total,
        "balanced_accuracy": (hits / confusion.sum(2)).nanmean(1),
        "log_loss": -(own.clamp_min(torch.finfo(own.dtype).eps).log() * weights).sum(0) / total,
        "confusion": confusion,
    }


def f1_score(confusion: Tensor) -> Tensor:
    """That (...,) of the second of two classes, from counts (..., 2, 2); NaN if it never occurs."""
    return 2 * confusion[..., 1, 1] / (confusion[..., 1, :].sum(-1) + confusion[..., 1].sum(-1))
