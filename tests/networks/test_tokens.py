"""Tokens as rows, in `fit_loader` and `extract_features`."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.networks import tiny
from torch_ddspls import CCR, DDSPLS, PLS, SCGLR, DDSPLSClassifier, LayerFeatures, extract_features

pytestmark = pytest.mark.filterwarnings("error::torch_ddspls.FitWarning")


def sequences(count, seed=0):
    """Features (count, 7, 5), responses (count, 7, 2), and which tokens are no padding."""
    random = torch.Generator().manual_seed(seed)
    X, noise = (torch.randn(count, 7, p, generator=random, dtype=torch.float64) for p in (5, 2))
    return X, X[..., :2] + 0.3 * noise, torch.arange(7) < 2 + torch.arange(count)[:, None] % 6


X, Y, KEPT = sequences(40)
LABELS, GROUPS = (Y[..., 0] > 0).long(), KEPT.nonzero()[:, 0]
TAGS = LABELS.masked_fill(~KEPT, -100)
QUICK = {"n_bootstrap": 8, "lambda_grid": 10, "random_state": 0}


def loader(*columns):
    return DataLoader(TensorDataset(*columns), 16)


@pytest.mark.parametrize(
    ("model", "target"),
    [
        (DDSPLSClassifier(**QUICK), LABELS),
        (DDSPLSClassifier(**QUICK, solver="gram"), LABELS),
        (DDSPLS(**QUICK), Y),
        (DDSPLS(**QUICK, solver="gram"), Y[..., 0]),
        (DDSPLS(criterion="predict", random_state=0), Y),
        (DDSPLSClassifier(criterion="predict", random_state=0), LABELS),
        (DDSPLSClassifier(criterion="predict", random_state=0), (Y > 0).long()),
        (PLS(folds=4, random_state=0), Y),
        (CCR("lda", random_state=0), LABELS),
    ],
)
def test_the_fit_is_that_of_the_tokens_in_groups(model, target):
    padded = target.clone()
    padded[~KEPT] = -100
    expected = copy.deepcopy(model).fit(X[KEPT], target[KEPT], groups=GROUPS)
    model.fit_loader(loader(X, padded))
    assert_close(model.coef_, expected.coef_)
    if isinstance(model, DDSPLS | DDSPLSClassifier):
        assert_close(model.q2_, expected.q2_)
        assert not model.q2_.equal(expected.fit(X[KEPT], target[KEPT]).q2_)


def test_many_tokens_stream():
    parts = [sequences(200, seed) for seed in range(8)]
    batches = ((x, y[..., 0].masked_fill(~kept, -100)) for x, y, kept in parts)
    model = DDSPLS(**QUICK).fit_loader(batches)
    x, y, kept = map(torch.cat, zip(*parts, strict=True))
    expected = DDSPLS(**QUICK).fit(x[kept], y[kept][:, 0], groups=kept.nonzero()[:, 0])
    assert len(model.x_scores_) < model.summary().facts["n_samples"] == kept.sum()
    assert_close((model.coef_, model.q2_), (expected.coef_, expected.q2_))


@pytest.mark.parametrize("solver", ["rows", "gram"])
def test_batches_differ_in_length_and_may_have_no_label(solver):
    batches = [(X[:3], TAGS[:3] * 0 - 100), (X[:2, :3], TAGS[:2, :3]), (X[2:], TAGS[2:])]
    model = DDSPLSClassifier([0.1], solver=solver).fit_loader(batches)
    assert_close(model.coef_, DDSPLSClassifier([0.1]).fit(X[KEPT], LABELS[KEPT]).coef_)


def test_weights_and_groups_of_sequences_or_tokens():
    weights, authors = torch.rand(40, 7), np.array(["a", "b", "c", "d"] * 10)
    for given, expected in ((weights, weights[KEPT]), (weights[:, 0], weights[GROUPS, 0])):
        batch = {"X": X, "y": TAGS, "sample_weight": given, "groups": authors.tolist()}
        *_, extras = extract_features([batch], return_extras=True)
        assert_close(extras["sample_weight"], expected)
        assert extras["groups"].tolist() == authors[GROUPS].tolist()


def test_containers_and_precisions():
    words = np.where(LABELS, "noun", "verb")
    x, y = extract_features([(X.float().numpy(), words)])
    assert (x.dtype, x.shape, y.tolist()) == (torch.float32, (280, 5), words.ravel().tolist())
    rows = [{"X": x, "y": tags.tolist()} for x, tags in zip(X, TAGS, strict=True)]
    assert extract_features(DataLoader(rows, 16))[1].tolist() == LABELS[KEPT].tolist()
    assert len(extract_features([(X, (TAGS * 0 + 156).to(torch.uint8))])[1]) == 280


def test_missing_responses_of_tokens():
    gaps = Y.clone()
    gaps[::3, 0, 1] = torch.nan
    expected = DDSPLS([0.1], missing="model").fit(X[KEPT], gaps[KEPT])
    gaps[~KEPT] = -100
    assert_close(DDSPLS([0.1], missing="model").fit_loader(loader(X, gaps)).coef_, expected.coef_)


def test_sequences_do_not_become_random_effects():
    model = SCGLR(n_components=1, locality=1, folds=3, random_state=0)
    expected = copy.deepcopy(model).fit(X[KEPT], Y[KEPT])
    padded = Y.masked_fill(~KEPT[..., None], -100)
    assert_close(model.fit_loader(loader(X, padded)).coef_, expected.coef_)


def test_the_layers_of_a_transformer_without_its_padding():
    paths, ids = ["encoder.layer.0", "encoder.layer.1"], torch.randint(64, (40, 7))
    features = LayerFeatures(tiny.network("bert"), paths, None)
    blocks, y, extras = extract_features(loader(ids, KEPT, LABELS), features, return_extras=True)
    assert_close(blocks, {path: own[KEPT] for path, own in features(ids, KEPT).items()})
    assert y.equal(LABELS[KEPT]) and extras["groups"].equal(GROUPS)


def test_fit_names_what_takes_tokens():
    with pytest.raises(ValueError, match="each token, fit_loader, extract_features"):
        DDSPLSClassifier([0.1]).fit(X, TAGS)


@pytest.mark.parametrize(
    ("batches", "options", "message"),
    [
        ([(X, TAGS * 0 - 100)], {}, "No token has a target"),
        ([(X, TAGS[:, :5])], {}, r"beside targets \(batch, tokens\)"),
        ([(X, TAGS), (X[:, 0], TAGS[:, 0])], {}, "Only one of batches 0 and 1 has a target for"),
        ([(X, TAGS), (X[..., :3], TAGS)], {}, "Batch 1 .* the same columns"),
        ([(X, TAGS, torch.ones(9))], {}, "sample_weight .* each sequence or for each token"),
        ([(X, TAGS, torch.ones(40, 3))], {}, "floating-point weights"),
        ([(X, TAGS)], {"groups": torch.arange(40)}, "rows are tokens, so groups"),
        ([(X[:2], TAGS[:2])], {}, "at least 3 groups"),
    ],
)
@pytest.mark.parametrize("solver", ["auto", "gram"])
def test_bad_batches(batches, options, message, solver):
    with pytest.raises((ValueError, TypeError), match=message):
        DDSPLSClassifier(solver=solver).fit_loader(batches, nn.Identity(), **options)
