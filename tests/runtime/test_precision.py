"""Fits under reduced matmul precision, mixed precision and the compiler."""

import threading
from inspect import signature

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tests.base.models import case, every_model
from tests.conftest import compiles_fits
from torch_ddspls import functional
from torch_ddspls._runtime.modes import full_precision
from torch_ddspls.datasets import make_latent

X, Y = make_latent(40, 80, random_state=0, dtype=torch.float32)
X, RESAMPLES = X[:, ::10], functional.draw_resamples(40, 3, random_state=0)
WEIGHTS, CLASSES = torch.linspace(0.5, 2, 40), (Y[:, 0] > 0).float()
DIFFERENTIABLE = {
    "fit_ddspls": lambda x: functional.fit_ddspls(x, Y, [0.3, 0.1], WEIGHTS).coef,
    "oob_loss": lambda x: functional.oob_loss(x, Y, torch.tensor([0.3]), RESAMPLES),
    "fit_pls": lambda x: functional.fit_pls(x, Y, 2, scale=False).predict(x),
    "fit_ccr": lambda x: functional.fit_ccr(x, CLASSES, 2, method="lda").coef,
}
OTHERS = {
    "bootstrap_scores": lambda x: functional.bootstrap_scores(x, Y, [0.1], RESAMPLES),
    "noise_floor": lambda x: functional.noise_floor(x, Y),
    "cross_validate_pls": lambda x: functional.cross_validate_pls(x, Y, 2, folds=3),
    "cross_validate_ccr": lambda x: functional.cross_validate_ccr(x, Y[:, 0], 2, folds=3),
    "fit_ica": lambda x: functional.fit_ica(x, 2, random_state=0),
    "fit_scglr": lambda x: functional.fit_scglr(x, Y, 1),
}
CPU = getattr(torch.backends.mkldnn, "matmul", None)  # older torch has none
BACKENDS = (torch.backends, torch.backends.cuda.matmul, CPU)
REDUCTIONS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(BACKENDS[1], "allow_tf32", True),
    "all devices": lambda: setattr(BACKENDS[0], "fp32_precision", "tf32"),
    "cuda": lambda: setattr(BACKENDS[1], "fp32_precision", "tf32"),
    "cpu": lambda: setattr(BACKENDS[2], "fp32_precision", "bf16"),
}


def settings():
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = "contradicted"
    return [overall, *(backend.fp32_precision for backend in BACKENDS)]


def is_exact():
    return settings()[0] == "highest" and set(settings()[2:]) <= {"ieee", "none"}


@pytest.fixture
def reduce():
    if not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("this torch has no setting for each device")
    yield lambda how="high": REDUCTIONS[how]()
    torch.set_float32_matmul_precision("highest")
    for backend in BACKENDS:
        backend.fp32_precision = "none"


def assert_exact_products(action):
    exact, before = [], settings()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func.__name__.split(".")[0].rstrip("_").endswith(("mm", "matmul", "einsum")):
                exact.append(is_exact())
            return func(*args, **(kwargs or {}))

    with Watch():
        action()
    assert set(exact) == {True}
    assert settings() == before


@every_model
def test_models_fit_with_exact_products(name, reduce):
    model, rows, targets, options = case(name)
    reduce()
    assert_exact_products(lambda: model.fit(rows, targets, **options).transform(rows))
    if hasattr(model, "score"):
        beside = {k: v for k, v in options.items() if k in signature(model.score).parameters}
        assert_exact_products(lambda: model.score(rows, targets, **beside))


@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
@pytest.mark.parametrize("name", DIFFERENTIABLE | OTHERS)
def test_functions_fit_with_exact_products(name, reduce):
    reduce()
    assert_exact_products(lambda: (DIFFERENTIABLE | OTHERS)[name](X))


@pytest.mark.parametrize("how", REDUCTIONS)
def test_each_setting_is_suspended_and_restored_after_a_failure(how, reduce):
    reduce(how)
    before = settings()
    assert not is_exact()
    with pytest.raises(KeyboardInterrupt), full_precision(X.device):
        assert is_exact()
        raise KeyboardInterrupt
    assert settings() == before


def test_an_inherited_setting_stays_inherited(reduce):
    reduce("all devices")
    OTHERS["noise_floor"](X)
    torch.backends.fp32_precision = "ieee"
    assert is_exact()


def test_the_last_thread_to_finish_restores_the_setting(reduce):
    entered, leave = threading.Event(), threading.Event()

    def fit():
        with full_precision(X.device):
            entered.set()
            leave.wait(60)

    reduce()
    thread = threading.Thread(target=fit)
    with full_precision(X.device):
        thread.start()
        assert entered.wait(60)
    still_exact = is_exact()
    leave.set()
    thread.join()
    assert still_exact
    assert settings()[0] == "high"


@pytest.mark.parametrize("name", DIFFERENTIABLE)
@pytest.mark.parametrize("inside", [True, False], ids=["under autocast", "after it"])
def test_overflow_is_left_to_the_scaler(name, inside):
    encoder, scaler = nn.Linear(8, 8), torch.amp.GradScaler("cpu")
    optimizer, before = torch.optim.SGD(encoder.parameters(), 0.1), encoder.weight.clone()
    gain = torch.ones(40, 8, dtype=torch.float16)
    gain[3, 2] = torch.inf
    with torch.autocast("cpu", torch.float16):
        features = encoder(X) * gain
    with torch.autocast("cpu", torch.float16, enabled=inside):
        loss = DIFFERENTIABLE[name](features).sum()
    assert not loss.isfinite()
    scaler.scale(loss).backward()
    scaler.step(optimizer)
    assert encoder.weight.equal(before)
    with pytest.raises(ValueError, match="infinity at row 3"):
        DIFFERENTIABLE[name](features.float())


def test_bad_targets_are_refused_under_autocast():
    with torch.autocast("cpu"), pytest.raises(ValueError, match="Y has infinity"):
        functional.fit_ddspls(X, Y / 0, [0.1])


@pytest.mark.parametrize("name", DIFFERENTIABLE)
@compiles_fits
def test_a_fit_compiles_as_one_graph(name):
    rows, fit = X.clone().requires_grad_(), DIFFERENTIABLE[name]
    found, expected = torch.compile(fit, fullgraph=True, backend="eager")(rows), fit(rows)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(value.square().sum(), rows) for value in (found, expected)))
