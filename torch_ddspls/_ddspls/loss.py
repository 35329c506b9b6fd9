"""The `OOBLoss` module: `oob_loss` with the interface of torch's losses."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .._inputs.arrays import listing
from .._inputs.batches.tokens import are_tokens, counted_tokens, token_rows
from .._inputs.checks import POOLING_HINT, check_rows
from .._inputs.labels import IGNORE_LABEL
from .._inputs.options import check_count, check_flag, check_integer, check_number
from .._inputs.splits.resampling import MIN_UNITS, draw_counts, make_generator
from .._runtime.errors import warn
from .functions import oob_loss_of_counts

MAX_COMPONENTS = 30  # of the default, since each costs an eigendecomposition for each resample
# A resample of fewer rows often has two distinct ones. Scaling by their spread can make the
# gradient thousands of times the usual one, so an epoch's last batch could undo the training.
MIN_ROWS = 8


def _read_rows(features: Any, target: Any) -> tuple[Tensor, Tensor, Tensor | None]:
    """The features (n, p) and targets (n, ...) that count, and for tokens their sequences (n,)."""
    blocks = list(features.values()) if isinstance(features, Mapping) else [features]
    if not blocks or not all(isinstance(block, Tensor) for block in blocks):
        raise TypeError(f"features must be a tensor or a dict of tensors.{POOLING_HINT}")
    if not isinstance(target, Tensor):
        raise TypeError(f"target must be a tensor; got a {type(target).__name__}.")
    if len({block.shape[:-1] for block in blocks}) > 1 or blocks[0].ndim < 2:
        shapes = listing([tuple(block.shape) for block in blocks])
        raise ValueError(f"features must be tables with the same rows; got {shapes}.{POOLING_HINT}")
    X, groups = torch.cat(blocks, -1), None
    if are_tokens(X, target):
        kept = counted_tokens(target)
        X, target = token_rows(X, kept, "features"), token_rows(target, kept, "target")
        groups = kept.nonzero()[:, 0]
    if X.ndim != 2:
        raise ValueError(
            f"features must have shape (rows, columns); got {tuple(X.shape)}.{POOLING_HINT}"
        )
    if (
        target.ndim == 2
        and not target.is_floating_point()
        and ((target == 0) | (target == 1)).all()
    ):
        target = target.float()
    if target.ndim != 1 and not (target.ndim == 2 and target.is_floating_point()):
        raise ValueError(
            "target must hold integer labels (rows,), zeros and ones (rows, labels), or "
            "floating-point responses (rows,) or (rows, responses); "
            f"got {target.dtype} of shape {tuple(target.shape)}."
        )
    check_rows("target", len(target), len(X))
    if target.is_floating_point():
        return X, target, groups
    counted = (labels := target.cpu().long()) != IGNORE_LABEL
    return X[counted], labels[counted], groups


class OOBLoss(nn.Module):
    """The out-of-bag error of a ddsPLS head, as a loss for the features that it is fitted on.

    Each call draws bootstrap resamples of the batch, fits a head on each, and returns 1 − mean Q²
    of the rows that they left out: 1 for predicting the mean, and 0 for predicting exactly. It has
    no parameters, so fit a head on the features after training.

    Args:
        n_components: Those of each head. None takes one for each response, or one fewer than the
            batch has classes, up to 30.
        threshold: The soft threshold of every component. Features whose correlations stay below
            it get no gradient.
        ridge, scale: As in `DDSPLS`.
        n_bootstrap: The resamples of each call.
        random_state: Seeds the sequence of all calls' resamples. None follows `torch.manual_seed`.

    Examples:
        >>> labels = torch.arange(60) % 3
        >>> features = nn.functional.one_hot(labels) + 0.1 * torch.randn(60, 3)
        >>> bool(OOBLoss()(features, labels) < 0.3 < OOBLoss()(torch.randn(60, 3), labels))
        True
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        threshold: float = 0.0,
        ridge: float = 1.0,
        scale: bool = True,
        n_bootstrap: int = 8,
        random_state: int | torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.n_components = check_count(n_components)
        self.threshold = check_number("threshold", threshold, 0)
        self.ridge = check_number("ridge", ridge, 0)
        self.scale = check_flag("scale", scale)
        self.n_bootstrap = check_integer("n_bootstrap", n_bootstrap)
        self.generator = None if random_state is None else make_generator(random_state)

    def forward(self, features: Tensor | Mapping[str, Tensor], target: Tensor) -> Tensor:
        """The loss, as a scalar of at least float32.

        A batch of fewer than 8 rows, or one that cannot be resampled, gives 1, a gradient of 0 and
        a warning.

        Args:
            features: (rows, p), or a dict of such blocks. With a target for each token,
                (sequences, tokens, p): a sequence is then in the bag or out of it as a whole.
            target: Integer labels (rows,), of which −100 is left out; zeros and ones (rows, q)
                for several labels of a row; or floating-point responses (rows,) or (rows, q). For
                tokens, (sequences, tokens) takes the place of (rows,).

        Examples:
            >>> encoder, X = nn.Linear(20, 8), torch.randn(40, 20)
            >>> OOBLoss()(encoder(X), X[:, :2].square()).backward()
            >>> encoder.weight.grad.shape
            torch.Size([8, 20])
        """
        X, Y, groups = _read_rows(features, target)
        strata, rank, lack = None, Y.shape[1:].numel(), None
        if not Y.is_floating_point():
            classes, codes = Y.unique(return_inverse=True)
            Y = (codes[:, None] == torch.arange(len(classes), device="cpu")).float()
            strata, rank = codes if groups is None else None, len(classes) - 1
            if not 1 < len(classes) < len(X):
                lack = "2 classes, and 2 rows of one class"
        if len(X) < MIN_ROWS:
            lack = f"{MIN_ROWS} {'rows' if groups is None else 'tokens'} with a target"
        elif groups is not None and len(groups.unique()) < MIN_UNITS:
            lack = f"{MIN_UNITS} sequences with a target"
        if lack:
            warn(f"OOBLoss needs at least {lack} in a batch, so this one gives no gradient.")
            return X[:0].sum(dtype=torch.promote_types(X.dtype, torch.float32)) + 1
        generator = make_generator(self.generator)
        counts = draw_counts(len(X), self.n_bootstrap, generator, groups=groups, strata=strata)
        lambdas = [self.threshold] * (self.n_components or min(rank, X.shape[1], MAX_COMPONENTS))
        return oob_loss_of_counts(X, Y, lambdas, counts, self.ridge, self.scale)
