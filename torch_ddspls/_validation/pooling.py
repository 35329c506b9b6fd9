"""The AUC of predictions that the models of several folds made.

Holding out rows of one class moves a model's intercept towards the others. Where the folds differ
much in their classes, pooled probabilities thus rank the rows in the wrong order.
"""

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from .._numerics.ranking import LEAST_AUC_OF_SHARES, auc, auc_of_shares
from .._results.linear import LinearResult
from .data import ValidationData


class FoldLogits:
    """One repeat's held-out logits, split into their value at the mean of X and the rest."""

    def __init__(self, data: ValidationData, like: Tensor) -> None:
        """`like` has the shape (n, q, K) of the probabilities."""
        self._x, self._classes = data.training.x.values, data.training.classes or []
        # Weights that depend on the class would make this mean depend on the labels.
        self._mean = self._x[(data.weights > 0).any(1)].nanmean(0, keepdim=True)
        self._centred, self._at_mean = torch.zeros_like(like), torch.full_like(like, torch.nan)

    def add(self, fit: LinearResult, held_out: Tensor) -> None:
        """Add the rows that `held_out` (n,) marks, as `fit` predicts them."""
        rows = torch.cat([self._mean, self._x[held_out]]).to(fit.coef_)
        filled = torch.where(rows.isnan(), fit.x_mean_, rows)
        logits = fit.linear_predictor(filled if fit.fill is None else fit.fill.fill(rows))
        labels, (_, q, _) = fit.classes or [], self._centred.shape
        if logits.shape[1] == q:  # the log-odds of each binary response
            logits = torch.stack([-logits, logits], -1) / 2
        logits = logits.view(len(rows), q, len(labels)).to(self._centred)
        codes = [self._classes.index(label) for label in labels]
        part = self._centred[held_out]  # a class that the fold lacks stays at 0
        part[..., codes] = logits[1:] - logits[:1]
        self._centred[held_out] = part
        part.fill_(torch.nan)[..., codes] = logits[:1].log_softmax(-1)
        self._at_mean[held_out] = part

    def aligned(self) -> Tensor:
        """Log-probabilities (n, q, K), after all folds were given the same logits at the mean."""
        return (self._centred + self._at_mean.nanmean(0).nan_to_num()).log_softmax(-1)


def pooled_auc(
    data: ValidationData, folds: Tensor, probabilities: Tensor, logits: FoldLogits
) -> Tensor:
    """The mean AUC (q,) of each class against the rest, of probabilities (n, q, K)."""
    members = one_hot(data.observed.nan_to_num().long(), probabilities.shape[-1])
    members, weights = members.to(probabilities).permute(1, 2, 0), data.weights.T[:, None]
    plain, aligned = (
        auc(values.permute(1, 2, 0), members, weights).nanmean(1)
        for values in (probabilities, logits.aligned())
    )
    ignoring_x = auc_of_shares(members, weights, folds.to(weights.device)).nanmean(1)
    return torch.where(ignoring_x < LEAST_AUC_OF_SHARES, aligned, plain)
