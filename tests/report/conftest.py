"""Fits that the tests of summaries, plots and export only read."""

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot

from torch_ddspls import DDSPLS, DDSPLSClassifier, FitWarning
from torch_ddspls.datasets import make_latent

ODD_NAMES = ["=A1", "<b>", "$x^$", 'a,"b"', "_α", "'q", "two\nlines", r"a\$b"]
ODD_TARGETS = ["_y", "@$y^$<i>"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def data():
    return make_latent(100, 150, random_state=0)


@pytest.fixture(scope="session")
def tuned(data):
    return DDSPLS(random_state=0).fit(*data)


@pytest.fixture(scope="session")
def given(data):
    return DDSPLS([0.5, 0.5]).fit(*data)


@pytest.fixture(scope="session")
def empty():
    noise = torch.randn(40, 202, generator=torch.Generator().manual_seed(0))
    with pytest.warns(FitWarning):
        return DDSPLS(random_state=0).fit(noise[:, 2:], noise[:, :2])


@pytest.fixture(scope="session")
def labels(data):
    return np.array(["$b^$", "_a", "c"])[data[1].argmax(1)]


@pytest.fixture(scope="session")
def classifier(data, labels):
    return DDSPLSClassifier(random_state=0).fit(data[0], labels)


@pytest.fixture(scope="session")
def odd_frames(data):
    X = pd.DataFrame(data[0][:, 46:54].numpy() * 3 + 7, columns=ODD_NAMES)
    return X, pd.DataFrame(data[1][:, :2].numpy() - 4, columns=ODD_TARGETS)


@pytest.fixture(scope="session")
def odd(odd_frames):
    return DDSPLS(n_components=2, lambda_floor=0, random_state=0).fit(*odd_frames)


@pytest.fixture(scope="session")
def wide():
    return DDSPLS([0.0]).fit(*make_latent(12, 100_000, random_state=0))
