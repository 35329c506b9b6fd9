"""CCR as pure functions of tensors."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._inputs.arrays import Data, column_names, to_tensor
from ..._inputs.differentiable import read_differentiable, traceable
from ..._inputs.options import check_integer, check_memory
from ..._inputs.pairing import check_column_order, check_row_order
from ..._inputs.splits.resampling import make_generator
from ..._inputs.training import read_training_data
from ..._results.named import named
from ..._runtime.devices import memory_budget
from ..._runtime.modes import full_precision
from ..._runtime.progress import Progress
from .data import WORDING, make_folds, planned_folds
from .descriptives import Descriptives, describe
from .fit import CCRFit, fit_models
from .options import Criterion, LogisticOptions, Method, Recipe, StepDown, check_group
from .results import CCRCurve
from .search import Search


def _check_classes(y: Tensor, weights: Tensor) -> None:
    if not bool(((y == 0) | (y == 1)).all()):
        raise ValueError("For the binary methods y must hold 0 and 1. The CCR module takes labels.")
    if not all(bool(((y == code) & (weights > 0)).any(-1).all()) for code in (0, 1)):
        raise ValueError("The rows of positive weight hold only one class. A fit needs both.")


def fit_ccr(
    X: Data,
    y: Data,
    n_components: int,
    *,
    method: Method = "lm",
    sample_weight: Data = None,
    support: Data = None,
    scale: bool = True,
    logistic: LogisticOptions | None = None,
    max_memory: int | None = None,
) -> CCRFit:
    """Fit CCR with a given number of components, differentiably in X, the weights and a real y.

    Leading dimensions broadcast, and are separate fits. Shapes are static: a component that
    the data do not allow is a column of zeros.

    Args:
        X, y: (..., n, p) and (..., n). For the binary methods y holds 0 and 1.
        n_components, method, scale, logistic, max_memory: As in `CCR`.
        sample_weight: (..., n). Many rows of weights, such as folds, share one X.
        support: (..., p), False for the predictors to leave out.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(50, 120, random_state=0)
        >>> training = torch.arange(50) % 5 != torch.arange(5)[:, None]  # five folds
        >>> fit_ccr(X, Y[:, 0] > 0, 2, method="lda", sample_weight=training).coef.shape
        torch.Size([5, 120])
    """
    recipe, count = Recipe.read(method, scale, logistic), n_components
    count, budget = check_integer("n_components", count), check_memory(max_memory)
    check_row_order(X=X, y=y)
    check_column_order(X, "support", support)
    given = {} if support is None else {"support": to_tensor(traceable(support), "support")}
    column = torch.atleast_1d(to_tensor(traceable(y), "y"))[..., None]
    rows, column, weights = read_differentiable(X, column, sample_weight, WORDING, **given)
    target, (n, p) = column[..., 0], rows.shape[-2:]
    weights = rows.new_ones(n) if weights is None else weights
    mask = given["support"].to(rows) if given else rows.new_ones(p)
    readable = not torch.compiler.is_compiling()
    if mask.shape[-1:] != (p,) or (readable and not bool(((mask == 0) | (mask == 1)).all())):
        raise ValueError(f"support must hold True or False for each of the {p} columns of X.")
    if recipe.binary and readable:
        _check_classes(target, weights)
    with full_precision(rows.device):
        budget = memory_budget(budget, rows.device)
        fit = fit_models(rows, target, weights, mask == 1, recipe, count, budget)
    return named(fit, column_names(X))


def cross_validate_ccr(
    X: Data,
    y: Data,
    n_components: int,
    *,
    method: Method = "lm",
    folds: Data = 10,
    step_down: StepDown | None = None,
    criterion: Criterion | None = None,
    sample_weight: Data = None,
    groups: Data = None,
    scale: bool = True,
    logistic: LogisticOptions | None = None,
    random_state: int | torch.Generator | None = None,
    max_memory: int | None = None,
) -> CCRCurve:
    """Cross-validate 1 to `n_components` components, or with `step_down` each model size.

    X is (n, p) and y is (n,). The other arguments are those of `CCR` and its `fit`. There are
    no gradients.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(50, 30, random_state=0)
        >>> curve = cross_validate_ccr(X, Y[:, 0], 2, step_down=StepDown(3, 6))
        >>> curve.sizes.tolist(), curve.predictor_counts.shape
        ([3, 4, 5, 6], torch.Size([30, 1]))
    """
    recipe, count = Recipe.read(method, scale, logistic), n_components
    count, budget = check_integer("n_components", count), check_memory(max_memory)
    check_group("step_down", step_down, StepDown)
    if folds is None:
        raise ValueError("folds cannot be None here. For a single fit, use fit_ccr.")
    data = read_training_data(
        X, y, sample_weight, groups, target=recipe.target, wording=WORDING, beside={"folds": folds}
    )
    if (q := data.y.values.shape[1]) > 1:
        raise ValueError(f"y must be one column; got {q}. The CCR module takes several.")
    rows = data.row_weights.nonzero()[:, 0]
    target = data.y.values[rows, 0]
    codes = make_folds(planned_folds(folds, data), data, rows, target, make_generator(random_state))
    search = Search(
        data.x.values[rows],
        target,
        data.row_weights[rows],
        codes,
        recipe,
        recipe.criterion(criterion),
        memory_budget(budget, target.device),
        Progress(False, ""),
    )
    with full_precision(target.device):
        curve = None if step_down is None else search.step_down(count, step_down)[0]
        return curve or search.by_components(count)[0]


def describe_variables(X: Data, Y: Data, *, sample_weight: Data = None) -> Descriptives:
    """Describe Y (n, q) and X (n, p), with their whole correlation matrix. NaN is allowed.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> describe_variables(*make_latent(50, 120, random_state=0)).correlation.shape
        torch.Size([123, 123])
    """
    data = read_training_data(X, Y, sample_weight, missing="keep", wording=WORDING)
    rows, weights = data.x.values, data.row_weights
    columns = torch.arange(rows.shape[1], device=rows.device)
    with full_precision(rows.device):
        found = describe(rows, data.y.values, weights, weights > 0, columns)
    return replace(found, mean=torch.where(found.n_present > 0, found.mean, torch.nan))
