"""Ranks that each hold their own rows."""

import pytest
import torch
from torch.testing import assert_close

from tests.ddspls.streams.shards import GROUPS, LABELS, LAMBDAS, SEARCH, WEIGHTS, X, Y
from tests.processes import run_ranks
from torch_ddspls import DDSPLS, DDSPLSClassifier
from torch_ddspls._ddspls.estimation.gathering import BUCKETS
from torch_ddspls._ddspls.streams.assignment import BucketAssigner
from torch_ddspls._inputs.labels import read_labels

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")


def grouped():
    seed = int(torch.randint(2**62, (), generator=torch.Generator().manual_seed(1)))
    buckets = BucketAssigner(BUCKETS, seed, None).by_group(read_labels(GROUPS, "groups"))
    return DDSPLS(**SEARCH, criterion="prune", solver="gram", random_state=1).fit(
        X, Y, groups=buckets
    )


EXPECTED = {
    "given": lambda: DDSPLS(LAMBDAS).fit(X, Y, sample_weight=WEIGHTS),
    **dict.fromkeys(["loader", "tokens", "stepwise", "after"], lambda: DDSPLS(LAMBDAS).fit(X, Y)),
    "classifier": lambda: DDSPLSClassifier(LAMBDAS).fit(X, LABELS),
    "grouped": grouped,
    "replicated": lambda: DDSPLS(**SEARCH, solver="gram", random_state=1).fit(X, Y),
}


@pytest.fixture(scope="module", params=[2, 3])
def results(request, tmp_path_factory):
    return run_ranks("tests.ddspls.streams.shards", request.param, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize("name", [*EXPECTED, "unseeded"])
def test_all_ranks_have_one_model(results, name):
    assert results[0][name]["coef_"].any()
    for result in results[1:]:
        assert_close(result[name], results[0][name], atol=0, rtol=0)


@pytest.mark.parametrize("name", EXPECTED)
def test_it_is_the_model_of_all_rows(results, name):
    expected = EXPECTED[name]()
    model = type(expected)()
    model.load_state_dict(results[0][name])
    assert model.summary().facts["n_samples"] == 300
    for key in ("coef_", "x_scores_", "q2_", "y_explained_variance_ratio_"):
        assert_close(getattr(model, key), getattr(expected, key), atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("invalid", "X has infinity"),
        ("width", "differ in n_features: 10 against 9"),
        ("options", "differ in n_bootstrap"),
        ("memory", "more than max_memory=10"),
        ("loader fails", "the disk is gone"),
        ("batch", "X has infinity"),
        ("no rows", "at least 2 rows"),
    ],
)
def test_a_failure_on_one_rank_is_an_error_on_all(results, case, message):
    for result in results:
        assert message in result[case]
