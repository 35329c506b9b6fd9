"""Classical PLS as pure functions of tensors."""

import torch
from torch import Tensor

from ..._inputs.arrays import Data, column_names
from ..._inputs.checks import Wording
from ..._inputs.differentiable import read_differentiable
from ..._inputs.options import check_choice, check_integer, check_memory, check_random_state
from ..._inputs.splits.folds import assign_folds
from ..._inputs.splits.splitters import split_rows
from ..._inputs.training import TrainingData, read_training_data
from ..._numerics.deflation import Deflation
from ..._numerics.masked import MaskedDeflation, observed_moments
from ..._numerics.moments import column_moments
from ..._results.named import named
from ..._runtime.devices import memory_budget
from ..._runtime.modes import fitting, full_precision
from .components import Method, Mode, PLSFit, first_components, fit_standardized, unscaled
from .missing_y import MaskedValidator
from .validation import Press, Q2Scores, Validator, check_press

_WORDING = Wording('Correct the value, or use PLS(missing="mean").')


def fit_pls(
    X: Data,
    Y: Data,
    n_components: int,
    sample_weight: Data = None,
    *,
    mode: Mode = "regression",
    scale: bool = True,
) -> PLSFit:
    """Fit classical PLS, differentiably in X, Y and the weights.

    Shapes are static: a component past the rank of the data is a column of zeros. For a batch
    of fits, use `torch.func.vmap`.

    X is (n, p), Y (n, q) or (n,), and `sample_weight` (n,). `PLS` describes the options.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(50, 120, random_state=0)
        >>> fit = fit_pls(X.requires_grad_(), Y, 2)
        >>> (fit.predict(X) - Y).square().mean().backward()
        >>> fit.coef.shape, X.grad.shape
        (torch.Size([3, 120]), torch.Size([50, 120]))
    """
    method, count = Method(mode, scale), check_integer("n_components", n_components)
    names = column_names(X)
    X, Y, weights = read_differentiable(X, Y, sample_weight, _WORDING)
    if X.ndim > 2 or Y.ndim > 2 or (weights is not None and weights.ndim > 1):
        raise ValueError("X and Y must have shape (rows, columns). For batches, use vmap.")
    with full_precision(X.device):
        x, y = column_moments(X, weights), column_moments(Y, weights)
        fit = fit_standardized(Deflation.start(x, y, weights), count, method)
        return named(fit if scale else unscaled(fit), names)


class PLSData:
    """Checked data with their moments, for the fit and its validation to share."""

    def __init__(self, data: TrainingData, method: Method) -> None:
        X, Y = data.x.values, data.y.values
        self.method = method
        x, y = column_moments(X, data.weights), column_moments(Y, data.weights)
        self.weights = data.row_weights
        self.used = self.weights > 0
        self.start = Deflation.start(x, y, self.weights)
        if data.observed is not None and data.has_missing_y:
            y = observed_moments(Y, data.cell_weights.T)
            self.start = MaskedDeflation.begin(x, y.block, data.observed.T.to(Y), self.weights)

    def fit(self, count: int, folds: Tensor | None = None) -> PLSFit:
        """Up to `count` standardized components that the data, and every fold, have room for."""
        n, x, y = int(self.used.sum()), self.start.x, self.start.y
        if folds is not None:
            n -= int(folds[folds >= 0].bincount().max())
        count = min(count, self.method.most_components(n, len(x.centre), len(y.centre)))
        fit = fit_standardized(self.start, count, self.method)
        return first_components(fit, int(fit.built.long().cumprod(0).sum()))  # up to an empty one

    def validator(
        self, count: int, folds: Tensor, press: Press, max_memory: int | None, progress: bool | None
    ) -> Validator:
        """What cross-validates the fit of up to `count` components."""
        fit, rows = self.fit(count, folds), (self.weights, folds.to(self.weights.device))
        budget = memory_budget(max_memory, self.start.x.block.values.device)
        parts = self.start.x, self.start.y, fit, self.method, press, *rows, budget, progress
        if isinstance(self.start, MaskedDeflation):
            return MaskedValidator(*parts, self.start)
        return Validator(*parts)


def cross_validate_pls(
    X: Data,
    Y: Data,
    max_components: int = 10,
    *,
    folds: Data = "loo",
    mode: Mode = "regression",
    scale: bool = True,
    press: Press = "refit",
    sample_weight: Data = None,
    groups: Data = None,
    random_state: int | torch.Generator | None = None,
    max_memory: int | None = None,
    progress: bool | None = False,
) -> Q2Scores:
    """PRESS, RSS and Q² of classical PLS with 1, 2, … components. No gradients.

    X is (n, p) and Y (n, q) or (n,). The rank and the smallest training set also limit the
    number that are scored. `PLS` and its `fit` describe the other arguments.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(100, 120, random_state=0)
        >>> (cross_validate_pls(X, Y, 3, folds=5, random_state=0).q2 > 0.0975).tolist()
        [True, True, False]
    """
    method, count = Method(mode, scale), check_integer("max_components", max_components)
    check_press(press, method)
    check_random_state(random_state)
    check_choice("progress", progress, (None, True, False))
    max_memory = check_memory(max_memory)
    data = read_training_data(
        X, Y, sample_weight, groups, wording=_WORDING, beside={"folds": folds}
    )
    folds = split_rows(folds, data)
    with fitting(data.x.values.device):
        sample = PLSData(data, method)
        numbers = assign_folds(folds, data.group_codes, sample.used, random_state)
        scores, _ = sample.validator(count, numbers, press, max_memory, progress).run()
    return Q2Scores(*(value.clone() for value in vars(scores).values()))  # ordinary tensors
