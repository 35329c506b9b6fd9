"""Derivatives through the fit, and its batching."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, vmap
from torch.testing import assert_close

from tests.ddspls.problems import factor_data, small_latent
from torch_ddspls import DDSPLS
from torch_ddspls._ddspls.fit import soft_threshold
from torch_ddspls.functional import bootstrap_scores, draw_resamples, fit_ddspls, oob_loss


def sparse_problem(p=7):
    """Only two of five responses pass the thresholds, so 0 is a repeated singular value of S."""
    generator = torch.Generator().manual_seed(0)
    X, Y = (torch.randn(16, size, generator=generator, dtype=torch.float64) for size in (p, 5))
    Y -= 0.95 * X @ torch.linalg.lstsq(X, Y).solution
    Y[:, 0] += 4 * (X[:, 0] + X[:, 1])
    Y[:, 1] += 4 * (X[:, 1] + X[:, 2])
    weights = torch.rand(16, generator=generator, dtype=torch.float64) + 0.5
    lambdas = torch.tensor([0.35, 0.25], dtype=torch.float64)
    return [tensor.requires_grad_() for tensor in (X, Y, lambdas, weights)]


def outputs(*arguments):
    fit = fit_ddspls(*arguments)
    return fit.coef, fit.intercept, fit.x_scores, fit.x_weights, fit.y_weights, fit.x_loadings


@pytest.mark.parametrize("p", [7, 4])
def test_first_and_second_derivatives(p):
    arguments = sparse_problem(p)
    fit = fit_ddspls(*arguments)
    assert fit.built.all()
    assert (fit.y_loadings[:, 0] == 0).sum() >= 2
    assert (fit.y_weights[:, 0] != 0).sum() >= 2
    assert gradcheck(outputs, arguments, check_forward_ad=True, fast_mode=True)
    assert gradcheck(lambda *a: fit_ddspls(*a).coef, arguments)
    assert gradgradcheck(lambda *a: fit_ddspls(*a).coef, arguments)


def test_autograd_through_eigh_fails_on_that_problem():
    X, Y, lambdas, _ = sparse_problem()
    S = soft_threshold(torch.cat([Y, X], 1).T.corrcoef()[:5, 5:], lambdas[0])
    torch.linalg.eigh(S @ S.T)[1][:, -1].sum().backward()
    assert X.grad.isnan().any()


def test_derivatives_of_the_loss():
    resamples = draw_resamples(16, 3, random_state=0)

    def loss(X, Y, lambdas, weights):
        return oob_loss(X, Y, lambdas, resamples, sample_weight=weights)

    assert gradcheck(loss, sparse_problem())
    assert gradgradcheck(loss, sparse_problem(), fast_mode=True)


def degenerate_problems():
    X, Y = factor_data(12, 6, 3)
    design = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0], dtype=torch.float64)] * 3)
    return {
        "constant columns": (X * (torch.arange(6) > 1), Y * (torch.arange(3) > 0), [0.2, 0.1]),
        "all constant": (X * 0, Y * 0, [0.0]),
        "empty component": (X, Y, [0.3, 2.0, 0.1]),
        "only empty components": (X, Y, [2.0, 2.0]),
        "tied singular values": (design, design.clone(), [0.3, 0.0, 0.0]),
        "fewer rows than components": (X[:3], Y[:3], [0.0] * 5),
        "duplicated columns": (X[:, :2].repeat(1, 3), Y[:, :1].repeat(1, 3), [0.0] * 4),
    }


@pytest.mark.parametrize("name", degenerate_problems())
def test_gradients_stay_finite(name, dtype, device):
    X, Y, lambdas = degenerate_problems()[name]
    values = (X, Y, torch.tensor(lambdas), torch.ones(len(X)))
    X, Y, lambdas, weights = leaves = [v.to(device, dtype).requires_grad_() for v in values]
    losses = (
        (fit_ddspls(X, Y, lambdas, weights).predict(X) - 1).square().mean(),
        oob_loss(X, Y, lambdas, draw_resamples(len(X), 4, random_state=0), sample_weight=weights),
    )
    for loss in losses:
        first = torch.autograd.grad(loss, leaves, create_graph=True)
        second = torch.autograd.grad(sum(g.square().sum() for g in first), leaves)
        assert all(g.isfinite().all() for g in (*first, *second))


def test_batches_equal_separate_fits():
    tasks = [factor_data(15, 8, 3, seed) for seed in range(6)]
    X, Y = (torch.stack(blocks).unflatten(0, (2, 3)) for blocks in zip(*tasks, strict=True))
    lambdas = torch.tensor([[0.3, 0.1], [2.0, 0.0], [0.5, 0.5]], dtype=torch.float64)
    weights = (torch.arange(30).view(2, 1, 15) % 4).double()
    resamples = draw_resamples(15, 4, random_state=0)
    fits = fit_ddspls(X, Y, lambdas, weights)
    losses = oob_loss(X, Y, lambdas, resamples, sample_weight=weights)
    shared = fit_ddspls(X[0, 0], Y[0, 0], lambdas, weights)
    assert fits.predict(X).shape == Y.shape
    for i, j in torch.cartesian_prod(torch.arange(2), torch.arange(3)).tolist():
        rest = (lambdas[j], weights[i, 0])
        assert_close(fits.coef[i, j], fit_ddspls(X[i, j], Y[i, j], *rest).coef)
        assert_close(shared.intercept[i, j], fit_ddspls(X[0, 0], Y[0, 0], *rest).intercept)
        single = oob_loss(X[i, j], Y[i, j], lambdas[j], resamples, sample_weight=weights[i, 0])
        assert_close(losses[i, j], single)
    assert_close(
        oob_loss(X[0, 0], Y[0, 0], lambdas, resamples)[2],
        oob_loss(X[0, 0], Y[0, 0], lambdas[2], resamples),
    )
    with pytest.raises(ValueError, match=r"do not broadcast: X \(2, 3\)"):
        fit_ddspls(X, Y, lambdas[:2])


@pytest.mark.filterwarnings("error")
def test_function_transforms():
    tasks = [factor_data(15, 8, 3, seed) for seed in range(4)]
    X, Y = (torch.stack(blocks) for blocks in zip(*tasks, strict=True))
    lambdas, resamples = torch.tensor([0.3, 0.1]).double(), draw_resamples(15, 4, random_state=0)
    assert_close(vmap(fit_ddspls, (0, 0, None))(X, Y, lambdas).coef, fit_ddspls(X, Y, lambdas).coef)
    for dims in ((0, None, None), (None, 0, None), (None, None, 0)):
        batched = (X, Y, lambdas * torch.arange(4)[:, None])
        arguments = [a if d == 0 else a[1] for a, d in zip(batched, dims, strict=True)]
        assert_close(vmap(fit_ddspls, dims)(*arguments).coef, fit_ddspls(*arguments).coef)
    per_task = vmap(grad(lambda x, y: oob_loss(x, y, lambdas, resamples)))(X, Y)
    oob_loss(X.requires_grad_(), Y, lambdas, resamples).sum().backward()
    assert_close(per_task, X.grad)


def test_loss_is_one_minus_q2():
    X, Y = small_latent()
    resamples = draw_resamples(60, 10, random_state=0)
    q2 = bootstrap_scores(X, Y, [0.3], resamples, previous_lambdas=[0.5]).q2
    assert_close(oob_loss(X, Y, [0.5, 0.3], resamples), 1 - q2.mean())
    assert_close(oob_loss(X, Y[:, 0], [0.5], resamples), oob_loss(X, Y[:, :1], [0.5], resamples))
    assert oob_loss(X, Y, [2.0], resamples) == 1


def test_thresholds_can_be_learned():
    X, Y = small_latent()
    resamples = draw_resamples(60, 10, random_state=0)
    lambdas = torch.full((2,), 0.05, requires_grad=True)
    optimizer = torch.optim.Adam([lambdas], lr=0.02)
    before = oob_loss(X, Y, lambdas, resamples)
    for _ in range(25):
        optimizer.zero_grad()
        oob_loss(X, Y, lambdas, resamples).backward()
        optimizer.step()
    assert oob_loss(X, Y, lambdas, resamples) < before - 0.01
    assert not list(DDSPLS(torch.nn.Parameter(lambdas)).fit(X, Y).parameters())


@pytest.mark.parametrize("output", ["predictions", "scores"])
def test_a_fitted_module_is_differentiable_in_its_input(output):
    X, Y = factor_data(15, 8, 3)
    model = DDSPLS([0.3, 0.1], output=output).fit(X, Y)
    assert gradcheck(model, X.requires_grad_())
    assert_close(vmap(model)(X), model(X))


def test_the_fit_keeps_full_precision_under_autocast():
    X, Y = (block.float() for block in small_latent())
    resamples = draw_resamples(60, 4, random_state=0)

    def results():
        fit = fit_ddspls(X, Y, [0.5, 0.3])
        return fit.coef, fit.predict(X), oob_loss(X, Y, [0.5], resamples)

    with torch.autocast("cpu", torch.bfloat16):
        found = results()
    assert_close(found, results(), atol=0, rtol=0)
