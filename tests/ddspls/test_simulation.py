"""The parameters of `make_latent`."""

import pytest
import torch

from torch_ddspls.datasets import make_latent


def test_the_correlations_are_those_of_the_model():
    X, Y = make_latent(100_000, 8, 0, alpha=0.4, beta=0.2, sigma=0.6, p1=1, p2=3, p3=2)
    mixed = [0.4**0.5, 0.6**0.5, 0]
    rows = [[1, 0, 0], *[mixed] * 3, *[[0, 0, 1]] * 2, *[[0, 0, 0]] * 2]
    loadings = 0.8 * torch.tensor([*rows, [1, 0, 0], [0.2**0.5, 0.8**0.5, 0], [0, 0, 0]])
    expected = (loadings @ loadings.T).fill_diagonal_(1)
    torch.testing.assert_close(torch.cat([X, Y], 1).T.cov().float(), expected, atol=0.02, rtol=0)


def test_the_defaults_are_the_published_values():
    given = make_latent(5, 120, 0, alpha=0.1, beta=0.1, sigma=0.0975**0.5, p1=50, p2=25, p3=25)
    torch.testing.assert_close(given, make_latent(5, 120, 0))


@pytest.mark.parametrize("option", [{"alpha": 2}, {"beta": -1}, {"sigma": 1.5}, {"p2": -1}])
def test_bad_parameters_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        make_latent(**option)
