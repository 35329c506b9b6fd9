"""The default memory budget follows the free memory of a card."""

import io

import pytest
import torch

from tests.device.mock import DEVICE, counting
from tests.device.paths import CPU, Data, Predict, Sparse, assert_alike
from torch_ddspls import CCR, DDSPLS, PLS, functional
from torch_ddspls._ddspls.estimation import fitter
from torch_ddspls._runtime.devices import memory_budget

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
GIB = 2**30
FITS = {
    "gap": lambda d, **o: Sparse(**o).fit(d.X, d.Y),
    "predict": lambda d, **o: Predict(**o).fit(d.few, d.y),
    "bootstrap_scores": lambda d, **o: functional.bootstrap_scores(
        d.X, d.Y, [0.1], d.resamples, **o
    ),
    "PLS": lambda d, **o: PLS(max_components=2, **o).fit(d.X, d.Y),
    "CCR": lambda d, **o: CCR(max_components=2, random_state=0, **o).fit(d.X, d.y),
    "cross_validate_ccr": lambda d, **o: functional.cross_validate_ccr(
        d.X, d.y, 2, random_state=0, **o
    ),
}


@pytest.fixture
def card(monkeypatch):
    """Sets what the mock device reports of its memory, under the names of `torch.cuda`."""

    def report(free, reserved=0, allocated=0, fraction=1.0):
        answers = {
            "mem_get_info": (free, 80 * GIB),
            "memory_reserved": reserved,
            "memory_allocated": allocated,
            "get_per_process_memory_fraction": fraction,
        }
        for name, answer in answers.items():
            assert hasattr(torch.cuda, name)
            monkeypatch.setattr(torch.mock, name, lambda _, answer=answer: answer, raising=False)

    return report


@pytest.mark.parametrize(
    ("state", "expected"),
    [
        ({"free": 41 * GIB}, 20 * GIB),
        ({"free": GIB, "reserved": 30 * GIB, "allocated": 11 * GIB}, 10 * GIB),
        ({"free": 70 * GIB, "reserved": 4 * GIB, "allocated": 4 * GIB, "fraction": 0.25}, 8 * GIB),
        ({"free": 3 * GIB // 2}, GIB),
        ({"free": 1000}, 900),
    ],
)
def test_the_default_follows_free_memory(card, state, expected):
    card(**state)
    assert memory_budget(None, DEVICE) == expected
    assert memory_budget(GIB, DEVICE) == memory_budget(None, CPU) == GIB


def test_a_device_that_reports_nothing_gets_one_gib():
    assert memory_budget(None, DEVICE) == GIB


@pytest.mark.parametrize("name", FITS)
def test_a_full_card_gives_the_same_fit_in_smaller_batches(card, name):
    def fit(free, **options):
        card(free)
        with counting() as seen:
            return FITS[name](Data(DEVICE), **options), seen.launches.total()

    free = {"predict": 2**19, "gap": 2**18}.get(name, 2**17)
    (large, few), (small, many) = fit(40 * GIB), fit(free)
    assert few < many
    assert_alike(small, large)
    assert fit(free, max_memory=20 * GIB)[1] == few


def test_the_solver_does_not_depend_on_free_memory(card, monkeypatch):
    monkeypatch.setattr(fitter, "TALL_ROWS", 40)
    d, host = Data(DEVICE), Data(CPU)
    card(1000)
    assert_alike(Sparse().fit(d.few, d.y), Sparse(solver="gram").fit(host.few, host.y))


def test_the_budget_of_a_card_is_not_saved(card):
    card(40 * GIB)
    d = Data(DEVICE)
    Sparse().fit(d.X, d.Y).save(file := io.BytesIO())
    assert DDSPLS.load(io.BytesIO(file.getvalue())).max_memory is None
