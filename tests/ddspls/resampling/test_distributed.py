"""Fits shared between gloo processes on loopback."""

import pytest
import torch

from tests.ddspls.resampling import ranks
from tests.processes import run_ranks


@pytest.fixture(scope="module", params=[2, 3])
def results(request, tmp_path_factory):
    return run_ranks(
        "tests.ddspls.resampling.ranks", request.param, tmp_path_factory.mktemp("ranks")
    )


@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
@pytest.mark.parametrize("name", ranks.FITS)
def test_every_rank_has_the_model_of_one_process(results, name):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(ranks.SEED)
        expected = ranks.FITS[name]()
    for result in results:
        model = type(expected)()
        model.load_state_dict(result[name])
        found, wanted = dict(model.named_buffers()), dict(expected.named_buffers())
        # A rough sweep depends on the batches, within the stated error of the curves.
        curves = found.pop("_curves", None), wanted.pop("_curves", None)
        torch.testing.assert_close(*curves, atol=1e-4, rtol=0)
        torch.testing.assert_close(found, wanted, atol=1e-8, rtol=0)


def test_resamples_are_shared_unevenly(results):
    assert [result["share"] for result in results] in ([6, 5], [4, 4, 3])
    assert "alone" in results[-1]


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("data", "differ in X"),
        ("options", "differ in n_bootstrap: 10 against 11"),
        ("invalid", "X has infinity"),
        ("budget", "max_memory=10 is too small"),
        ("failure", "out of memory"),
    ],
)
def test_every_rank_gets_the_error(results, case, message):
    for result in results:
        assert message in result[case]
