"""Every model inside `DistributedDataParallel`, on two ranks that have different fits."""

import re

import pytest

from tests.base.models import assert_same_state
from tests.processes import run_ranks


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return run_ranks("tests.base.ranks", 2, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize(
    ("key", "rows"),
    [
        ("before the group", 24),
        ("smaller", 24),
        ("larger", 18),
        ("unfitted", 24),
        ("refitted", 18),
        ("resumed", 18),
    ],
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


@pytest.mark.parametrize(
    ("key", "rows"),
    [
        ("forward_sync_buffers: wrapped", [24, 24]),
        ("forward_sync_buffers: refitted", [18, 24]),
        ("init_sync: wrapped", [24, 18]),
        ("init_sync: refitted", [18, 18]),
    ],
)
def test_an_option_that_is_off_stops_only_its_own_copy(results, key, rows):
    if key not in results[0]:
        pytest.skip("this torch lacks the option")
    assert [len(result[key]["0.x_scores_"]) for result in results] == rows


def test_one_hook_is_installed_and_only_with_a_process_group(results):
    assert [result["hooks"] for result in results] == [(0, 1), (0, 1)]


@pytest.mark.parametrize(
    ("name", "messages"),
    [
        ("broadcast_buffers", []),
        ("__init__", ["constructor of DistributedDataParallel .* even if told not to"]),
        ("_getframe", ["sys._getframe", "constructor of DistributedDataParallel"]),
        ("_join_config", ["_join_config.* a refit after wrapping is not copied"]),
    ],
)
def test_wrapping_shares_the_fit_without_a_private_name(results, name, messages):
    assert_same_state(results[1][f"without {name}"], results[0]["smaller"])
    for found, expected in zip(results[1][f"warnings without {name}"], messages, strict=True):
        assert re.search(expected, found)
