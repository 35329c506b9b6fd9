"""Every model inside `DistributedDataParallel`, on two ranks that have different fits."""

import pytest

from tests.base.models import assert_same_state
from tests.processes import run_ranks


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return run_ranks("tests.base.ranks", 2, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize(
    ("key", "rows"),
    [("smaller", 24), ("larger", 18), ("unfitted", 24), ("refitted", 18), ("resumed", 18)],
)
def test_all_ranks_get_the_whole_fit_of_rank_0(results, key, rows):
    assert_same_state(results[1][key], results[0][key])
    assert len(results[1][key]["0.x_scores_"]) == rows


def test_ranks_agree_on_the_gradient(results):
    assert results[0]["gradient"].any()
    assert results[0]["gradient"].equal(results[1]["gradient"])


def test_fits_stay_local_where_buffers_do(results):
    assert_same_state(results[0]["local"], results[0]["smaller"])
    assert [len(result["local"]["0.x_scores_"]) for result in results] == [24, 18]


def test_an_unfitted_rank_0_is_an_error_on_all(results):
    assert all("rank 0, whose DDSPLS is not fitted" in result["error"] for result in results)
