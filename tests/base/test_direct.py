"""The short way through `forward` gives what the long one gives, and keeps nothing."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torch_ddspls import CCR, DDSPLS, PLS, DDSPLSClassifier, FastICA
from torch_ddspls.datasets import make_latent

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
X, Y = make_latent(50, 120, random_state=0, dtype=torch.float32)
MODELS = {
    "sparse": lambda: DDSPLS([0.5]).fit(X, Y),
    "far-off columns": lambda: DDSPLS([0.5]).fit(X + 1e4, Y),
    "one response": lambda: PLS(2).fit(X, Y[:, 0]),
    "no component": lambda: DDSPLS([2.0]).fit(X, Y),
    "classifier": lambda: DDSPLSClassifier([0.3]).fit(X, Y.argmax(1)),
    "CCR": lambda: CCR("lm", 2, folds=None).fit(X, Y),
    "scores": lambda: DDSPLS([0.5, 0.4], output="scores").fit(X, Y),
    "padded scores": lambda: DDSPLS([0.5], n_components=3, output="scores").fit(X, Y),
    "no score": lambda: DDSPLS([2.0], output="scores").fit(X, Y),
    "signals": lambda: FastICA(2, random_state=0).fit(X),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_tensor_gives_the_bits_of_an_array(name):
    model = MODELS[name]()
    rows = X + model.x_mean_
    for part in (rows[0], rows[:1], rows, rows[:0], rows.view(5, 10, -1)):
        assert_close(model(part), model(part.numpy()), rtol=0, atol=0)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("value", "word"), [(torch.nan, "NaN"), (torch.inf, "infinity")])
def test_a_bad_value_is_refused_also_in_a_column_of_weight_zero(name, value, word):
    model = MODELS[name]()
    column = int(model.x_rotations_.abs().sum(1).argmin())
    for rows in (X[:1].clone(), X.clone()):
        rows[0, column] = value
        with pytest.raises(ValueError, match=f"{word} at row 0, column {column}"):
            model(rows)


def test_one_column_is_not_broadcast():
    with pytest.raises(ValueError, match="X has 1 columns"):
        MODELS["sparse"]()(X[:1, :1])


def test_every_change_to_a_buffer_counts_at_once():
    model = MODELS["sparse"]()
    model(X[:1])
    model.coef_.data.mul_(2)
    model.x_mean_.zero_()
    model.y_mean_ = torch.ones(3)
    assert_close(model(X[:1]), X[:1] @ model.coef_.T + 1)


def test_one_row_takes_two_operators():
    model, row, names = MODELS["sparse"](), X[:1], []

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            names.extend([func.overloadpacket.__name__] * (not func.is_view))
            return func(*args, **(kwargs or {}))

    with Record():
        model(row)
    assert names == ["sub", "addmm"]
