"""The choice of components and settings."""

import pytest
import torch

from torch_ddspls import SCGLR, FitWarning, functional
from torch_ddspls.datasets import make_latent

from .problems import FAMILIES, close, grouped, normal, take


@pytest.mark.parametrize("loss", ["pearson", "deviance"])
def test_losses_are_those_of_separate_fits(loss):
    X, Y, data = grouped()
    folds, m = torch.arange(len(X)) % 3, data["trials"]
    found = functional.cross_validate_scglr(
        X, Y, 2, family=FAMILIES, tradeoff=[0.2, 0.8], folds=folds, loss=loss, **data
    )
    mean = torch.empty_like(Y)
    for fold in range(3):
        test = folds == fold
        model = SCGLR(1, FAMILIES, 0.8).fit(X[~test], Y[~test], **take(data, ~test))
        mean[test] = model.predict(X[test], **take(data, test))
    (y, b, k, c), (fitted, pb, pk, rate) = Y.T, mean.T
    if loss == "pearson":
        variances = [y.var().expand(len(y)), pb * (1 - pb), pk * (1 - pk / m), rate]
        expected = (Y - mean).square() / torch.stack(variances, 1)
    else:
        parts = [
            (y - fitted).square() / y.var(),
            -2 * torch.where(b == 1, pb, 1 - pb).log(),
            2 * (k.xlogy(k / pk) + (m - k).xlogy((m - k) / (m - pk))),
            2 * (c.xlogy(c / rate) - c + rate),
        ]
        expected = torch.stack(parts, 1)
    close(found.loss[1, 1], expected.mean(0))
    close(found.criterion, found.loss.log().mean(2))
    assert found.criterion[found.best, found.n_components] == found.criterion.min()


def test_the_model_is_the_fit_at_the_choice():
    X, Y, data = grouped()
    options = {"max_components": 4, "folds": 3, "random_state": 0, "locality": 4}
    model = SCGLR(None, FAMILIES, [0.0, 0.5, 1.0], **options).fit(X, Y, **data)
    assert model.n_components_ in (2, 3)  # two of the three bundles matter
    assert model.cross_validation_.tradeoff == model.tradeoff_
    again = SCGLR(model.n_components_, FAMILIES, model.tradeoff_, 4).fit(X, Y, **data)
    close(model.coef_, again.coef_, 0)
    assert again.cross_validation_ is None
    assert SCGLR(1, FAMILIES, [0.2, 0.8], **options).fit(X, Y, **data).n_components_ == 1


@pytest.mark.parametrize(
    ("options", "folds_of_a_group", "n_folds"),
    [({}, 1, 8), ({"folds": 3}, 1, 3), ({"folds": "loo"}, 1, 8), ({"holdout": "rows"}, 10, 10)],
)
def test_groups_are_held_out_whole_or_split(options, folds_of_a_group, n_folds):
    X, Y, data = grouped()
    groups, weights = data["groups"], torch.arange(len(X)) > 0
    model = SCGLR(max_components=1, random_state=0, **options)
    folds = model.fit(X, Y[:, 0], groups=groups, sample_weight=weights).cross_validation_.folds
    assert (folds[0], folds.max() + 1) == (-1, n_folds)
    assert {len(folds[weights & (groups == g)].unique()) for g in range(8)} == {folds_of_a_group}


def test_replicates_fool_only_folds_that_ignore_groups():
    generator = torch.Generator().manual_seed(0)
    subjects, losses = torch.arange(100) // 5, []
    options = {"max_components": 1, "folds": 5, "random_state": 0}
    for _ in range(10):  # one set of 20 subjects can be predictable by chance
        X = normal(generator, 20, 40)[subjects] + 0.01 * normal(generator, 100, 40)
        y = normal(generator, 20)[subjects] + 0.01 * normal(generator, 100)
        found = (
            functional.cross_validate_scglr(X, y, groups=g, **options) for g in (None, subjects)
        )
        losses.append([float(each.loss[0, 1]) for each in found])
    ignored, respected = torch.tensor(losses).mean(0)
    assert ignored < 0.7 and respected > 1


def test_noise_gives_the_mean():
    generator = torch.Generator().manual_seed(0)
    X, Y = normal(generator, 60, 30), normal(generator, 60, 4)
    with pytest.warns(FitWarning, match="ignores X"):
        model = SCGLR(max_components=2, folds=5, random_state=0).fit(X, Y)
    close(model.predict(X), Y.mean(0).expand(60, 4))
    assert not model.x_support_.any()


def test_a_seed_fixes_the_folds_and_leaves_the_global_generator_alone():
    X, Y, _ = grouped()
    before = torch.get_rng_state()
    first, again, other = (
        functional.cross_validate_scglr(X, Y[:, 0], 1, folds=3, random_state=seed).folds
        for seed in (1, 1, 2)
    )
    assert first.equal(again) and not first.equal(other)
    assert torch.get_rng_state().equal(before)


def test_too_few_rows():
    with pytest.raises(ValueError, match="at least 3 rows"):
        SCGLR().fit([[0.0], [1.0]], [0.0, 1.0])


def test_the_default_loss_finds_a_strong_binary_signal():
    def counts(**options):
        options |= {"family": "bernoulli", "random_state": 0}
        samples = (make_latent(300, 100, random_state=seed) for seed in range(6))
        found = (functional.cross_validate_scglr(X, Y[:, 0] > 0, 1, **options) for X, Y in samples)
        return {each.n_components for each in found}

    assert counts() == {1}
    assert 0 in counts(loss="pearson")
