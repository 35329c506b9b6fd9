"""Every model inside `DistributedDataParallel`, on two ranks that have different fits."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.base.models import assert_same_state
from tests.ddspls.search.test_distributed import LOOPBACK


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder, root = tmp_path_factory.mktemp("ranks"), Path(__file__).parents[2]
    commands = [[sys.executable, "-m", "tests.base.ranks", rank, folder] for rank in "01"]
    ranks = [subprocess.Popen(line, cwd=root, env=os.environ | LOOPBACK) for line in commands]
    try:
        assert [rank.wait(240) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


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
