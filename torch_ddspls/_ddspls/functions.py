"""ddsPLS as pure functions of tensors."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._inputs.arrays import Data, column_names, to_tensor
from .._inputs.checks import Wording
from .._inputs.differentiable import read_differentiable, traceable
from .._inputs.labels import check_class_codes
from .._inputs.options import (
    check_flag,
    check_integer,
    check_memory,
    check_number,
    read_thresholds,
)
from .._inputs.splits.resampling import MIN_UNITS, draw_indices, make_generator, read_resamples
from .._inputs.training import read_training_data
from .._numerics.deflation import Deflation
from .._numerics.moments import Moments, column_moments, common_shape, weighted_moments
from .._results.components import ComponentFit, component_fit
from .._results.named import named
from .._runtime.devices import memory_budget
from .._runtime.modes import fitting, full_precision, values_are_readable
from .fit import add_components, add_ridge
from .q2 import explained_share
from .resampling.interface import SweepOptions
from .resampling.rows.data import RowData
from .resampling.scheduler import Resamples

_WORDING = Wording('Remove or fill the value; only the modules have the "missing" option.')


@dataclass(frozen=True)
class BootstrapScores:
    """The statistics of one more component, each (resamples, thresholds).

    Attributes:
        r2: R² on the in-bag rows, with this component.
        r2_component: What the component adds to `r2`.
        q2: Q² on the out-of-bag rows, against the in-bag mean.
        q2_component: Q² on the out-of-bag rows, against the model without this component.
        built: False where the component is empty.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(50, 120, random_state=0)
        >>> bootstrap_scores(X, Y, [0.5, 2.0], draw_resamples(50, 1, random_state=0)).built
        tensor([[ True, False]])
    """

    r2: Tensor
    r2_component: Tensor
    q2: Tensor
    q2_component: Tensor
    built: Tensor


def _read(
    X: Data, Y: Data, lambdas: Data, ridge: Data, sample_weight: Data
) -> tuple[Tensor, Tensor, Tensor, Tensor | None, Tensor | None]:
    """X, Y, the thresholds (..., R), the penalty (..., 1) if there is one, and the weights."""
    vectors = {"lambdas": read_thresholds(traceable(lambdas), "lambdas", batched=True)}
    if not isinstance(ridge, (int, float)):
        vectors["ridge"] = penalty = to_tensor(traceable(ridge), "ridge")[..., None]
        if values_are_readable(penalty):
            for extreme in penalty.detach().aminmax():
                check_number("ridge", float(extreme), 0)
    X, Y, weights = read_differentiable(X, Y, sample_weight, _WORDING, **vectors)
    if "ridge" not in vectors and check_number("ridge", ridge, 0):
        vectors["ridge"] = X.new_full((1,), ridge)
    given = vectors["ridge"].to(X) if "ridge" in vectors else None
    return X, Y, vectors["lambdas"].to(X), given, weights


def _moments(X: Tensor, weights: Tensor | None, scale: bool) -> Moments:
    x = column_moments(X, weights)
    return x if check_flag("scale", scale) else x.unscaled()


def _fit(
    x: Moments, y: Moments, weights: Tensor | None, thresholds: Tensor, ridge: Tensor | None
) -> Deflation:
    """The fit at thresholds (..., R) and a penalty (..., 1), both in the units of X."""
    if (unit := x.block.common) is not None:
        thresholds, ridge = thresholds / unit, None if ridge is None else ridge / unit / unit
    batch: tuple[int, ...] = thresholds.shape[:-1]
    batch = batch if ridge is None else common_shape(batch, ridge.shape[:-1])
    state = Deflation.start(x, y, weights, batch)
    state = add_components(state, thresholds[..., None, None].unbind(-3))
    return state if ridge is None else add_ridge(state, ridge[..., None])


def fit_ddspls(
    X: Data,
    Y: Data,
    lambdas: Data,
    sample_weight: Data = None,
    *,
    ridge: Data = 0.0,
    scale: bool = True,
) -> ComponentFit:
    """Fit ddsPLS at given thresholds, differentiably in every argument.

    Leading dimensions broadcast, and are separate fits. Shapes are static: an empty component
    is a column of zeros. The function works under `torch.func.grad` and `torch.func.vmap`,
    where values cannot be checked. Derivatives are exact up to the second order.

    Args:
        X: (..., n, p), in raw units.
        Y: (..., n, q), or (n,) for one response.
        lambdas: (..., R), one non-negative threshold for each component.
        sample_weight: (..., n). Many rows of weights share one X, without copies.
        ridge: A number or (...,), the penalty on the coefficients, as in `DDSPLS`.
        scale: Divide the centred columns of X by their standard deviations.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(50, 120, random_state=0)
        >>> lambdas = torch.tensor([0.5, 0.4], requires_grad=True)
        >>> (fit_ddspls(X, Y, lambdas).predict(X) - Y).square().mean().backward()
        >>> lambdas.grad.shape
        torch.Size([2])
    """
    names = column_names(X)
    X, Y, thresholds, penalty, weights = _read(X, Y, lambdas, ridge, sample_weight)
    with full_precision(X.device):
        x = _moments(X, weights, scale)
        fit = component_fit(_fit(x, column_moments(Y, weights), weights, thresholds, penalty))
    if x.block.common is None:
        return named(fit, names)
    unit, ones = x.block.common[..., None], torch.ones_like(fit.x_scale)
    fit = replace(fit, x_scale=ones, x_scores=fit.x_scores * unit, y_loadings=fit.y_loadings / unit)
    return named(fit, names)


def oob_loss(
    X: Data,
    Y: Data,
    lambdas: Data,
    resamples: Data,
    *,
    sample_weight: Data = None,
    ridge: Data = 0.0,
    scale: bool = True,
) -> Tensor:
    """The out-of-bag error 1 − mean Q² of the fit at given thresholds, as a differentiable loss.

    Args:
        X: (..., n, p), for example the output of an encoder.
        Y: (..., n, q), or (n,) for one response. Pass class labels as `one_hot(y)`: a column
            of integers is fitted as a quantity, with a warning.
        lambdas: (..., R).
        resamples: (B, n) row indices, as `draw_resamples` gives.
        sample_weight: (..., n).
        ridge, scale: As in `fit_ddspls`.

    Returns:
        The loss (...,): 1 for predicting the mean, 0 for predicting exactly.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(200, 120, random_state=0)
        >>> resamples = draw_resamples(200, 20, random_state=0)
        >>> round(float(oob_loss(X, Y, [0.5, 0.5], resamples)), 1)
        0.4
    """
    X, Y, thresholds, penalty, weights = _read(X, Y, lambdas, ridge, sample_weight)
    counts = read_resamples(traceable(resamples), X.shape[-2], weights).to(X)
    return _oob_error(X, Y, thresholds, penalty, weights, counts, scale)


def oob_loss_of_counts(
    X: Tensor, Y: Tensor, lambdas: list[float], counts: Tensor, ridge: float, scale: bool
) -> Tensor:
    """`oob_loss` for in-bag counts (B, n), which can also stand for resamples of groups."""
    X, Y, thresholds, penalty, _ = _read(X, Y, lambdas, ridge, None)
    return _oob_error(X, Y, thresholds, penalty, None, counts.to(X), scale)


def _oob_error(
    X: Tensor,
    Y: Tensor,
    thresholds: Tensor,
    penalty: Tensor | None,
    weights: Tensor | None,
    counts: Tensor,
    scale: bool,
) -> Tensor:
    with full_precision(X.device):
        if X.ndim > 2 or Y.ndim > 2 or (weights is not None and weights.ndim > 1):
            X, Y = X.unsqueeze(-3), Y.unsqueeze(-3)  # the axis of the resamples
            weights = None if weights is None else weights.unsqueeze(-2)
        whole_x, whole_y = _moments(X, weights, scale), column_moments(Y, weights)
        inside, outside = counts, (counts == 0).to(X)
        if weights is not None:
            inside, outside = inside * weights, outside * weights
        x, y = (weighted_moments(whole.block, inside) for whole in (whole_x, whole_y))
        penalty = None if penalty is None else penalty.unsqueeze(-2)
        state = _fit(x, y, inside, thresholds.unsqueeze(-2), penalty)
        errors = state.centred_y(whole_y), state.errors(whole_y)
        total, remaining = ((each.square().sum(-2) * outside).sum(-1) for each in errors)
        return 1 - explained_share(total - remaining, total).mean(-1)


def bootstrap_scores(
    X: Data,
    Y: Data,
    lambda_grid: Data,
    resamples: Data,
    previous_lambdas: Data = (),
    *,
    sample_weight: Data = None,
    max_memory: int | None = None,
) -> BootstrapScores:
    """R² and Q² of one more component, for each resample and threshold. No gradients.

    Args:
        X: (n, p), in raw units.
        Y: (n, q) or (n,), in raw units.
        lambda_grid: (L,) the thresholds to try, in any order.
        resamples: (B, n) row indices, as `draw_resamples` gives.
        previous_lambdas: The thresholds of the earlier components.
        sample_weight: (n,).
        max_memory: As in `DDSPLS`.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(50, 120, random_state=0)
        >>> resamples = draw_resamples(50, 20, random_state=0)
        >>> bootstrap_scores(X, Y, [0.0, 0.3, 0.6], resamples, previous_lambdas=[0.5]).q2.shape
        torch.Size([20, 3])
    """
    data = read_training_data(X, Y, sample_weight)
    check_class_codes(Y, "Y", any_integers=True)
    X = data.x.values
    grid, order = read_thresholds(lambda_grid, "lambda_grid").detach().to(X).sort()
    if not len(grid):
        raise ValueError("lambda_grid is empty: give at least one threshold.")
    path = tuple(read_thresholds(previous_lambdas, "previous_lambdas").tolist())
    counts = read_resamples(resamples, len(X), data.weights)
    scheduler = Resamples(counts, memory_budget(check_memory(max_memory), X.device))
    with fitting(X.device):
        fits = RowData(data).threshold_fits(scheduler, SweepOptions(len(grid), len(path) + 1))
        sweep = partial(fits.statistics, path=path, thresholds=grid.tolist(), rough=False)
        parts = scheduler.map(fits.plan(path), lambda batch, _: sweep(batch), is_last=True)
    statistics = torch.cat(parts, 1)
    r2, r2_component, q2, q2_component, _, built = statistics[..., order.argsort()]
    return BootstrapScores(r2, r2_component, q2, q2_component, built > 0)


def noise_floor(
    X: Data, Y: Data, previous_lambdas: Data = (), *, sample_weight: Data = None
) -> Tensor:
    """The threshold (a scalar) below which chance correlations get through. No gradients.

    Args:
        X: (n, p), in raw units.
        Y: (n, q) or (n,), in raw units.
        previous_lambdas: The thresholds of the earlier components, which deflate X and Y.
        sample_weight: (n,).

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> round(float(noise_floor(*make_latent(200, 1000, random_state=0))), 2)
        0.19
    """
    data = read_training_data(X, Y, sample_weight)
    check_class_codes(Y, "Y", any_integers=True)
    with fitting(data.x.values.device):
        path = read_thresholds(previous_lambdas, "previous_lambdas").tolist()
        state = (rows := RowData(data)).states.after(tuple(path))
        total = rows.floor.total(state, rows.deflated_y(state), len(rows.varies))
    return total * rows.floor.factor


def draw_resamples(
    n_samples: int, n_bootstrap: int = 50, *, random_state: int | torch.Generator | None = None
) -> Tensor:
    """Bootstrap row indices (n_bootstrap, n_samples), on the CPU. Each leaves a row out.

    They are the resamples that `DDSPLS` draws from the same `random_state`.

    Examples:
        >>> draw_resamples(10, 4, random_state=0).shape
        torch.Size([4, 10])
    """
    n = check_integer("n_samples", n_samples, MIN_UNITS)
    return draw_indices(n, check_integer("n_bootstrap", n_bootstrap), make_generator(random_state))
