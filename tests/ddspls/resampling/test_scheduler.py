"""How resamples are cut into batches, and which batches are kept between passes."""

import weakref

import pytest
import torch

from torch_ddspls._ddspls.resampling.scheduler import BatchPlan, Resamples

COUNTS = torch.arange(21).view(7, 3)


class Recorder:
    """Builds batches, and notes their sizes and the most that were ever alive beside a new one."""

    class Batch:
        def __init__(self, counts):
            self.counts = counts

    def __init__(self):
        self.built, self.alive, self.most = [], weakref.WeakSet(), 0

    def __call__(self, counts):
        self.built.append(len(counts))
        self.most = max(self.most, len(self.alive))
        self.alive.add(batch := self.Batch(counts))
        return batch


@pytest.mark.parametrize(("n_cached", "again"), [(0, [3, 3, 1]), (5, [3]), (7, [])])
def test_only_batches_beyond_the_cache_are_built_again(n_cached, again):
    resamples, build = Resamples(COUNTS, 0), Recorder()
    for _ in range(2):
        found = resamples.collect(BatchPlan(3, n_cached, build), lambda batch, _: batch.counts)
        assert found.tolist() == COUNTS.tolist()
    assert build.built == [3, 3, 1, *again]
    assert build.most == (2 if n_cached else 0)


def test_a_batch_that_loses_its_place_serves_once_more():
    resamples, build = Resamples(COUNTS, 0), Recorder()
    for n_cached in (7, 0):
        resamples.map(BatchPlan(7, n_cached, build), lambda *_: None)
    assert (build.built, len(build.alive)) == ([7], 0)


def test_another_plan_or_the_last_pass_frees_the_cache():
    resamples, first, second = Resamples(COUNTS, 0), Recorder(), Recorder()
    parts = resamples.map(BatchPlan(4, 7, first), lambda _, part: part)
    assert (parts, len(first.alive)) == ([slice(0, 4), slice(4, 7)], 2)
    assert resamples.map(BatchPlan(4, 7, second), lambda *_: len(first.alive)) == [0, 0]
    resamples.map(BatchPlan(4, 7, second), lambda *_: None, is_last=True)
    assert (second.built, len(second.alive)) == ([4, 3], 0)
