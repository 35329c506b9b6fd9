"""A search over thresholds that will take minutes says so before its first sweep."""

import pytest
import torch

from torch_ddspls import DDSPLS, FitWarning
from torch_ddspls._ddspls.estimation import estimate

pytestmark = pytest.mark.filterwarnings("error:.*may take minutes")


class Started(Exception):
    """The search has begun."""


@pytest.fixture(autouse=True)
def stop_at_the_search(monkeypatch):
    def start(*_):
        raise Started

    monkeypatch.setattr(estimate, "Resamples", start)


def data(n, p, q):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(n, p, generator=generator), torch.randn(n, q, generator=generator)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((300, 2000, 1000), {}),
        ((300, 2000, 1000), {"criterion": "q2"}),
        ((300, 2000, 3000), {"criterion": "prune"}),
        ((300, 2000, 300), {"criterion": "auto"}),
        ((300, 2000, 300), {"scale": "auto"}),
        ((200, 1000, 3), {"n_bootstrap": 20_000}),
        ((100, 500, 300), {"solver": "gram"}),
    ],
)
def test_a_long_search_names_a_faster_one(shape, options):
    with pytest.raises(FitWarning, match=r'minutes: roughly \d+ on one core.*criterion="predict"'):
        DDSPLS(**options).fit(*data(*shape))


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((500, 20_000, 20), {}),
        ((3000, 768, 77), {}),
        ((300, 2000, 300), {}),
        ((100, 500, 300), {}),
        ((300, 2000, 1000), {"criterion": "predict"}),
        ((300, 2000, 1000), {"n_bootstrap": 10}),
        ((300, 2000, 1000), {"lambda_grid": 20}),
        ((300, 2000, 1000), {"n_components": 2}),
    ],
)
def test_a_shorter_search_says_nothing(shape, options):
    with pytest.raises(Started):
        DDSPLS(**options).fit(*data(*shape))


def test_predict_is_not_advised_where_it_would_refuse_y():
    X, Y = data(40, 2000, 1000)
    Y[0, 0] = torch.nan
    with pytest.raises(FitWarning, match=r"Y with 1,000\. A smaller n_bootstrap"):
        DDSPLS(missing="model").fit(X, Y)
