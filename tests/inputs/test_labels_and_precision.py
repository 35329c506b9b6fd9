"""Inputs that could be misread without an error: labels, collation, casts and small weights."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader

from torch_ddspls import CCR, DDSPLS, PLS, FitWarning, functional
from torch_ddspls.datasets import make_latent

X, Y = make_latent(30, 8, random_state=0)


def model():
    return DDSPLS([0.2, 0.0])


def test_numbered_columns_are_never_taken_out_of_order():
    frame = pd.DataFrame(X.numpy())
    backwards = frame[frame.columns[::-1]]
    with pytest.raises(ValueError, match="numbered columns of X are out of order"):
        model().fit(frame, Y).predict(backwards)
    assert_close(model().fit(backwards, Y).predict(frame), model().fit(X, Y).predict(X))


def test_one_row_of_a_frame_is_matched_by_name():
    frame = pd.DataFrame(X.numpy()).add_prefix("g")
    fitted = model().fit(frame, Y)
    assert_close(fitted.predict(frame.iloc[0, ::-1]), fitted.predict(X[0]))
    with pytest.raises(ValueError, match=r"lacks columns.*'g0'"):
        fitted.predict(frame.iloc[0, 1:])


@pytest.mark.parametrize("batch_size", [3, 8, 16])  # as many as responses, as columns, or neither
def test_a_loader_of_lists(batch_size):
    loader = DataLoader(list(zip(X.tolist(), Y.tolist(), strict=True)), batch_size)
    assert_close(model().fit_loader(loader).coef_, model().fit(X, Y).coef_)


@pytest.mark.parametrize("library", [pd, pl])
def test_batches_of_frames_keep_their_names(library):
    names = list("abcdefgh")
    frame = library.DataFrame(dict(zip(names, X.T.numpy(), strict=True)))
    y = library.DataFrame({"yield": Y[:, 0].numpy()})["yield"]
    fitted = model().fit_loader([(frame[:10], y[:10]), (frame[10:][names[::-1]], y[10:])])
    assert (fitted.feature_names_in_, fitted.target_names_in_) == (names, ["yield"])
    assert_close(fitted.coef_, model().fit(X, Y[:, 0]).coef_)


@pytest.mark.parametrize("short", [torch.half, torch.bfloat16])
def test_a_16_bit_network_keeps_its_fit_in_32(short):
    far = X.float() * 1e4 + 1e5
    network = nn.Sequential(model().fit(far, Y), nn.Linear(3, 1))
    expected = network[0](far)
    assert network.to(short)[0](far).equal(expected)
    assert network(X.to(short)).dtype == short


def test_rounding_to_float32_that_loses_a_column_warns(recwarn):
    model().fit(X.float(), Y + 1e3)
    assert not recwarn.list
    with pytest.warns(FitWarning, match="Column 1 of Y varies too little"):
        model().fit(X.float(), Y + Y.new_tensor([0, 1e7, 0]))
    with pytest.warns(FitWarning, match="Column 0 of X varies too little"):
        DDSPLS([0.0], dtype=torch.float32).fit((100 * X).long() + 1_700_000_000, Y)


@pytest.mark.parametrize("kind", [torch.int32, torch.int64, torch.float64])
def test_whole_numbers_that_float32_holds_exactly_are_no_alarm(kind, recwarn):
    counts = X.gt(0).to(kind) + 10**6
    single = DDSPLS([0.0], dtype=torch.float32).fit(counts, Y)
    assert not recwarn.list
    assert_close(single.coef_, DDSPLS([0.0]).fit(counts, Y).coef_.float())
    for column in (counts[:, 2] + 10**7, 101 * X[:, 2].gt(0) + 10**8):  # a constant; rounded
        with pytest.warns(FitWarning, match="Column 2 of X varies too little"):
            single.fit(torch.column_stack([counts[:, :2], column.to(kind)]), Y)


@pytest.mark.parametrize("weight", [0.01, 2 / 30, 0.1, 0.99])
def test_equal_weights_below_one_are_no_weights(weight):
    weights = np.full(30, weight)
    assert_close(model().fit(X, Y, sample_weight=weights).x_scale_, X.std(0))
    assert_close(functional.noise_floor(X, Y, sample_weight=weights), functional.noise_floor(X, Y))


def test_a_batch_of_single_responses_needs_its_axis():
    with pytest.raises(ValueError, match=r"Y\[..., None\]"):
        functional.fit_ddspls(X.view(3, 10, 8), Y[:, 0].reshape(3, 10), [0.1])


def test_thresholds_in_lists_keep_their_gradients():
    first, second = (nn.Parameter(torch.tensor(0.2, dtype=torch.float64)) for _ in range(2))
    for lambdas in ([first, 0.0], nn.ParameterList([second, torch.tensor(0.0)])):
        functional.fit_ddspls(X, Y, lambdas).predict(X.numpy()).square().sum().backward()
    assert first.grad != 0
    assert_close(first.grad, second.grad)


CODES = torch.arange(30) % 4
RESAMPLES = functional.draw_resamples(30, 4, random_state=0)
FUNCTIONS = {
    "oob_loss": lambda y: functional.oob_loss(X, y, [0.1], RESAMPLES),
    "fit_ddspls": lambda y: functional.fit_ddspls(X, y, [0.1]).coef,
    "fit_pls": lambda y: functional.fit_pls(X, y, 1).coef,
    "bootstrap_scores": lambda y: functional.bootstrap_scores(X, y, [0.1], RESAMPLES).q2,
    "noise_floor": lambda y: functional.noise_floor(X, y),
}
MODULES = {
    "DDSPLS": lambda y: DDSPLS([0.0]).fit(X, y).coef_,
    "PLS": lambda y: PLS(1).fit(X, y).coef_,
    "CCR": lambda y: CCR("lm", 1, folds=None).fit(X, y).coef_,
    "fit_loader": lambda y: DDSPLS([0.0]).fit_loader([(X, y)]).coef_,
    "partial_fit": lambda y: DDSPLS([0.0]).partial_fit(X, y).coef_,
}


@pytest.mark.parametrize("name", FUNCTIONS | MODULES)
def test_class_codes_are_regressed_on_only_with_a_warning(name, recwarn):
    call = (FUNCTIONS | MODULES)[name]
    expected = call(CODES.double())
    for harmless in (CODES % 2, nn.functional.one_hot(CODES)):
        call(harmless)
    assert not recwarn.list
    with pytest.warns(FitWarning, match="If they are class labels"):
        assert_close(call(CODES), expected)
    with pytest.warns(FitWarning, match="not labelled -100"):
        call(torch.where(CODES > 1, -100, CODES))


@pytest.mark.parametrize("y", [7 * CODES[:, None], CODES.numpy(), CODES.tolist()])
def test_the_loss_warns_of_any_column_of_integers_but_a_module_does_not(y, recwarn):
    MODULES["DDSPLS"](y)
    assert not recwarn.list
    with pytest.warns(FitWarning, match="If they are class labels"):
        FUNCTIONS["oob_loss"](y)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_array_of_distinct_integers_is_no_set_of_class_codes(name):
    prices = (1e5 + 1e4 * X[:, 0]).long()
    assert_close(FUNCTIONS[name](prices.numpy()), FUNCTIONS[name](prices.double()))
