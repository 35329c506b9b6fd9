"""ddsPLS as pure functions of tensors."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._inputs.arrays import Data, to_tensor, working_dtype
from .._inputs.checks import (
    check_finite,
    check_rows,
    check_weight_values,
    read_training_data,
)
from .._inputs.options import DEFAULT_MEMORY, check_integer
from .._inputs.resampling import MIN_UNITS, draw_indices, make_generator, read_resamples
from .._numerics.deflation import Deflation, fit_components
from .._numerics.moments import column_moments, common_shape, safe_divide, weighted_moments
from .._results.components import ComponentFit
from .._runtime.modes import fitting, full_precision, values_are_readable
from .kernels.budget import plan
from .kernels.ensemble import Ensemble
from .search import floor

_HINT = 'Remove or fill the value; only the modules have the "missing" option.'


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


def read_thresholds(values: Data, name: str, batched: bool = False) -> Tensor:
    """A sequence of thresholds (R,), or (..., R) if `batched`, with its graph if it has one."""
    thresholds = to_tensor(values, name)
    if thresholds.ndim == 0 or (thresholds.ndim > 1 and not batched):
        raise ValueError(
            f"{name} must be a sequence of thresholds, such as [0.5, 0.3]; "
            f"got shape {tuple(thresholds.shape)}."
        )
    if values_are_readable(thresholds):
        bad = thresholds.detach()[~(thresholds.isfinite() & (thresholds >= 0))]
        if len(bad):
            raise ValueError(f"{name} must be finite, and cannot be negative; got {float(bad[0])}.")
    return thresholds


def _read_problem(
    X: Data, Y: Data, lambdas: Data, sample_weight: Data
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """X (..., n, p), Y (..., n, q), thresholds and weights, checked but still differentiable."""
    X = to_tensor(X, "X")
    X = X.to(working_dtype(X, X.device))
    if X.ndim < 2 or X.shape[-2] < 2 or X.shape[-1] < 1:
        raise ValueError(f"X must have shape (..., rows ≥ 2, columns ≥ 1); got {tuple(X.shape)}.")
    Y = to_tensor(Y, "Y").to(X)
    if Y.ndim == 1:
        Y = Y[..., None]
    if Y.ndim < 2 or Y.shape[-1] < 1:
        raise ValueError(f"Y must have shape (..., rows, columns ≥ 1); got {tuple(Y.shape)}.")
    if Y.shape == X.shape[:-1] and Y.shape[-2] != X.shape[-2]:
        raise ValueError("A batch of single responses needs its last axis: pass Y[..., None].")
    check_rows("Y", Y.shape[-2], X.shape[-2])
    check_finite(X, "X", hint=_HINT)
    check_finite(Y, "Y", hint=_HINT)
    thresholds = read_thresholds(lambdas, "lambdas", batched=True).to(X)
    batches = {"X": X.shape[:-2], "Y": Y.shape[:-2], "lambdas": thresholds.shape[:-1]}
    weights = None
    if sample_weight is not None:
        weights = torch.atleast_1d(to_tensor(sample_weight, "sample_weight").to(X))
        check_rows("sample_weight", weights.shape[-1], X.shape[-2])
        check_weight_values(weights)
        batches["sample_weight"] = weights.shape[:-1]
    try:
        common_shape(*batches.values())
    except ValueError as error:
        found = ", ".join(f"{name} {tuple(shape)}" for name, shape in batches.items())
        raise ValueError(f"The batch dimensions do not broadcast: {found}.") from error
    return X, Y, thresholds, weights


def start_fit(X: Tensor, Y: Tensor, weights: Tensor | None) -> tuple[Deflation, Tensor]:
    """The state of all rows before any component, and their weights (ones by default)."""
    # The sweep picks columns, so each is made contiguous.
    x, y = (column_moments(block.T.contiguous().T, weights) for block in (X, Y))
    weights = X.new_ones(len(X)) if weights is None else weights
    return Deflation.start(x, y, weights), weights


def fit_ddspls(X: Data, Y: Data, lambdas: Data, sample_weight: Data = None) -> ComponentFit:
    """Fit ddsPLS at given thresholds, differentiably in every argument.

    Leading dimensions broadcast, and are separate fits. Shapes are static: an empty component
    is a column of zeros. The function works under `torch.func.grad` and `torch.func.vmap`,
    where values cannot be checked. Derivatives are exact up to the second order.

    Args:
        X: (..., n, p), in raw units.
        Y: (..., n, q), or (n,) for one response.
        lambdas: (..., R), one non-negative threshold for each component.
        sample_weight: (..., n). Many rows of weights share one X, without copies.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(50, 120, random_state=0)
        >>> lambdas = torch.tensor([0.5, 0.4], requires_grad=True)
        >>> (fit_ddspls(X, Y, lambdas).predict(X) - Y).square().mean().backward()
        >>> lambdas.grad.shape
        torch.Size([2])
    """
    X, Y, thresholds, weights = _read_problem(X, Y, lambdas, sample_weight)
    with full_precision(X.device):
        x, y = column_moments(X, weights), column_moments(Y, weights)
        weights = X.new_ones(X.shape[-2]) if weights is None else weights
        return fit_components(x, y, weights, thresholds)


def oob_loss(
    X: Data, Y: Data, lambdas: Data, resamples: Data, *, sample_weight: Data = None
) -> Tensor:
    """The out-of-bag error 1 − mean Q² of the fit at given thresholds, as a differentiable loss.

    Args:
        X: (..., n, p), for example the output of an encoder.
        Y: (..., n, q), or (n,) for one response.
        lambdas: (..., R).
        resamples: (B, n) row indices, as `draw_resamples` gives.
        sample_weight: (..., n).

    Returns:
        The loss (...,): 1 for predicting the mean, 0 for predicting exactly.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(200, 120, random_state=0)
        >>> resamples = draw_resamples(200, 20, random_state=0)
        >>> round(float(oob_loss(X, Y, [0.5, 0.5], resamples)), 1)
        0.4
    """
    X, Y, thresholds, weights = _read_problem(X, Y, lambdas, sample_weight)
    n = X.shape[-2]
    counts = read_resamples(resamples, n, weights).to(X)
    with full_precision(X.device):
        if X.ndim > 2 or Y.ndim > 2 or (weights is not None and weights.ndim > 1):
            X, Y = X.unsqueeze(-3), Y.unsqueeze(-3)  # the axis of the resamples
            weights = None if weights is None else weights.unsqueeze(-2)
        whole_x, whole_y = column_moments(X, weights), column_moments(Y, weights)
        inside, outside = counts, (counts == 0).to(X)
        if weights is not None:
            inside, outside = inside * weights, outside * weights
        x, y = (weighted_moments(whole.block, inside) for whole in (whole_x, whole_y))
        state = Deflation.start(x, y, inside, (*thresholds.shape[:-1], 1))
        for threshold in thresholds.unbind(-1):
            state = state.add(threshold[..., None, None, None])
        centred, fitted = state.centred_y(whole_y), state.y_loadings_in(whole_y).mT @ state.scores
        total = (centred.square().sum(-2) * outside).sum(-1)
        remaining = ((centred - fitted).square().sum(-2) * outside).sum(-1)
        return 1 - safe_divide(total - remaining, total).mean(-1)


def bootstrap_scores(
    X: Data,
    Y: Data,
    lambda_grid: Data,
    resamples: Data,
    previous_lambdas: Data = (),
    *,
    sample_weight: Data = None,
    max_memory: int = DEFAULT_MEMORY,
) -> BootstrapScores:
    """R² and Q² of one more component, for each resample and threshold. No gradients.

    Args:
        X: (n, p), in raw units.
        Y: (n, q) or (n,), in raw units.
        lambda_grid: (L,) the thresholds to try, in any order.
        resamples: (B, n) row indices, as `draw_resamples` gives.
        previous_lambdas: The thresholds of the earlier components.
        sample_weight: (n,).
        max_memory: Bytes of working memory, beyond the data.

    Examples:
        >>> from torch_ddspls.datasets import make_latent
        >>> X, Y = make_latent(50, 120, random_state=0)
        >>> resamples = draw_resamples(50, 20, random_state=0)
        >>> bootstrap_scores(X, Y, [0.0, 0.3, 0.6], resamples, previous_lambdas=[0.5]).q2.shape
        torch.Size([20, 3])
    """
    data = read_training_data(X, Y, sample_weight)
    X, Y = data.x.values, data.y.values
    grid, order = read_thresholds(lambda_grid, "lambda_grid").detach().to(X).sort()
    if not len(grid):
        raise ValueError("lambda_grid is empty: give at least one threshold.")
    path = tuple(read_thresholds(previous_lambdas, "previous_lambdas").tolist())
    counts = read_resamples(resamples, len(X), data.weights)
    max_memory = check_integer("max_memory", max_memory)
    shape = (len(X), X.shape[1], Y.shape[1])
    budget = plan(shape, len(counts), len(grid), len(path) + 1, max_memory, X)
    with fitting(X.device):
        start, weights = start_fit(X, Y, data.weights)
        statistics = Ensemble(start, weights, counts, budget, False).sweep(path, grid.tolist())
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
    with fitting(data.x.values.device):
        state, weights = start_fit(data.x.values, data.y.values, data.weights)
        for threshold in read_thresholds(previous_lambdas, "previous_lambdas").tolist():
            state = state.add(threshold)
        result = floor.noise_floor(state, weights, data.x.values.shape[1])
    return result.clone()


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
