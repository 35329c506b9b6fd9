"""What makes the fit right on a GPU and at scale: placement, call counts and memory."""

from collections import Counter
from itertools import accumulate

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.profiler import ProfilerActivity, profile
from torch.utils._python_dispatch import TorchDispatchMode

from tests.ddspls.problems import assert_same_model, factor_data, small_latent
from torch_ddspls import DDSPLS, DDSPLSClassifier, functional
from torch_ddspls._ddspls.kernels import budget, sweep

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("q", [1, 3, 9, 50])
def test_nothing_is_made_off_the_device_of_the_data(q, sparse, monkeypatch):
    monkeypatch.setattr(sweep, "sparse_is_cheaper", lambda *_: sparse)
    X, Y = factor_data(30, 60, q)
    extras = {"groups": torch.arange(30) // 2, "sample_weight": torch.arange(30) % 3 + 1}
    options = {"criterion": "auto", "max_components": 3, "n_bootstrap": 6, "lambda_grid": 20}
    expected = DDSPLS(**options, random_state=0).fit(X, Y, **extras)
    with torch.device("meta"):
        model = DDSPLS(**options, random_state=0).fit(X, Y, **extras)
        predictions = model.predict(X.numpy())
        resamples = functional.draw_resamples(30, 3)
        assert functional.oob_loss(X, Y, [0.3], resamples).is_cpu
        assert functional.bootstrap_scores(X, Y, [0.3], resamples).q2.is_cpu
        assert DDSPLSClassifier(**options).fit(X, Y[:, 0] > Y[0, 0]).predict(X).is_cpu
        assert all(tensor.is_cpu for tensor in model.state_dict().values())
    assert_same_model(model, expected)
    assert predictions.equal(expected.predict(X))


def test_arrays_are_fitted_where_the_module_is(device, dtype):
    X, Y = (block.numpy() for block in small_latent())
    model = torch.nn.Sequential(DDSPLS(random_state=0)).to(device, dtype)[0].fit(X, Y)
    assert (model.coef_.device.type, model.coef_.dtype) == (device.type, dtype)
    assert model.predict(X).device.type == device.type
    assert DDSPLS().to("meta").device == torch.device("meta")


class Calls(TorchDispatchMode):
    """Counts operators, and those among them that make the host wait for a device."""

    WAITS = ("item", "_local_scalar_dense", "is_nonzero", "nonzero", "nonzero_numpy", "linalg_eigh")

    def __init__(self):
        super().__init__()
        self.counts, self.dtypes = Counter(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        masked = name in ("index", "index_put_") and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        # Growing a scratch buffer launches nothing, and follows the number of second tries.
        self.counts.update(operators=name != "new_empty", waits=name in self.WAITS or masked)
        result = func(*args, **(kwargs or {}))
        if name != "lift_fresh":  # which only wraps a NumPy array on the host
            self.dtypes.add(getattr(result, "dtype", None))
        return result


class Copies(TorchFunctionMode):
    """`tolist` and `numpy` wait for the device too, but pass no dispatcher."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.counts.update(waits=func in (torch.Tensor.tolist, torch.Tensor.numpy))
        return func(*args, **(kwargs or {}))


def count_calls(X, Y, **options):
    with Calls() as calls, Copies(calls.counts):
        DDSPLS(n_components=2, random_state=0, **options).fit(X, Y)
    return calls.counts


@pytest.mark.parametrize("q", [1, 3, 9, 45])
def test_calls_do_not_grow_with_resamples(q):
    X, Y = factor_data(40, 50, q, noise=0.5)
    resamples = functional.draw_resamples(40, 8, random_state=0)
    counts = []
    for copies in (1, 16):  # the same resamples again, so that the data take the same branches
        with Calls() as calls, Copies(calls.counts):
            DDSPLS(n_components=2).fit(X, Y, resamples=resamples.repeat(copies, 1))
        counts.append(calls.counts)
    assert counts[0]["operators"] > 100
    assert counts[1] <= counts[0]


@pytest.mark.parametrize("q", [1, 3, 9, 45])
def test_synchronizations_do_not_grow_with_thresholds(q, monkeypatch):
    # The check for underfitting comes after the search, and tries no thresholds.
    monkeypatch.setattr(
        "torch_ddspls._ddspls.estimation.estimate.warn_of_underfit", lambda *_: None
    )
    X, Y = factor_data(40, 50, q, noise=0.5)
    outside = count_calls(X, Y, lambdas=[0.3, 0.3])["waits"]
    for size in (10, 300):
        waits = count_calls(X, Y, lambda_grid=size, n_bootstrap=20)["waits"]
        assert 0 < waits - outside <= 2 * (12 + 2)  # each component's sweep, and its exact one


def test_float32_never_becomes_float64_and_no_flag_changes():
    X, Y = (block.float() for block in small_latent())
    before = torch.get_float32_matmul_precision(), torch.backends.cuda.matmul.allow_tf32
    with Calls() as calls:
        DDSPLS(criterion="auto", max_components=3, random_state=0).fit(X, Y).predict(X)
    assert torch.float32 in calls.dtypes
    assert torch.float64 not in calls.dtypes
    assert before == (torch.get_float32_matmul_precision(), torch.backends.cuda.matmul.allow_tf32)


def test_batches_follow_the_budget_off_the_cpu():
    cpu, other = (
        budget.plan((200, 20_000, 3), 200, 100, 5, 2**35, torch.empty(0, device=device))
        for device in ("cpu", "meta")
    )
    assert cpu.resamples < 50
    assert other.resamples == 200
    assert other.block > 10 * cpu.block


def peak_bytes(work):
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        work()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    return max(accumulate(e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())))


@pytest.mark.parametrize("criterion", ["gap", "q2"])
@pytest.mark.parametrize(
    ("shape", "limit"),
    [
        ((30, 1500, 1), 2**22),
        ((30, 1600, 10), 2**24),
        ((1500, 20, 3), 2**22),
        ((30, 12, 30), 2**21),
        ((30, 60, 50), 2**22),
    ],
    ids=str,
)
def test_memory_stays_within_the_budget(shape, limit, criterion):
    X, Y = factor_data(*shape)
    options = {"n_components": 2, "n_bootstrap": 40, "lambda_grid": 30, "criterion": criterion}
    # The data: two standardized copies, and the counts of the resamples.
    allowed = limit + 2 * (X.nbytes + Y.nbytes) + 40 * len(X) * 8
    bounded = peak_bytes(lambda: DDSPLS(**options, random_state=0, max_memory=limit).fit(X, Y))
    assert bounded <= allowed < peak_bytes(lambda: DDSPLS(**options, random_state=0).fit(X, Y))


@pytest.mark.parametrize("shape", [(30, 900, 2), (200, 30, 3)], ids=str)
def test_the_plans_for_large_data_change_no_result(shape, monkeypatch):
    (X, Y), limit = factor_data(*shape), 2**22
    options = {"n_components": 16, "lambda_grid": 20, "random_state": 0}
    expected = DDSPLS(**options).fit(X, Y)
    for module in (budget, sweep):
        monkeypatch.setattr(module, "CACHED_X", 0)
    shallow, deep = (budget.plan(shape, 50, 20, depth, limit, X) for depth in (4, 16))
    assert shallow.resamples > deep.resamples  # so the batches change during the search
    for max_memory in (limit, 2**30):
        assert_same_model(DDSPLS(**options, max_memory=max_memory).fit(X, Y), expected)
