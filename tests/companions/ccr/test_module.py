"""`CCR` as a module: modes, devices, random state, saving and conversion."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.companions.ccr.problems import METHODS, close, problem
from torch_ddspls import CCR, PLS, LogisticOptions, NotFittedError, RandomFolds, StepDown
from torch_ddspls._runtime.progress import Progress

every_method = pytest.mark.parametrize("method", METHODS)


def selecting(method="lm", **options):
    defaults = {"folds": RandomFolds(3, 2), "step_down": StepDown(2, 4), "random_state": 0}
    return CCR(method, max_components=3, **defaults | options)


@every_method
def test_devices_and_precision(method, device, dtype):
    X, y = problem(method)
    model = selecting(method, device=device, dtype=dtype).fit(X, y, validation=8)
    assert {value.device.type for value in model.buffers()} == {device.type}
    assert {value.dtype for value in model.buffers() if value.is_floating_point()} == {dtype}
    close(model(X), selecting(method).fit(X, y, validation=8)(X), 1e-4)


@pytest.mark.parametrize("method", ["pls", "logistic"])
@pytest.mark.parametrize(
    "mode",
    [
        lambda: torch.autocast("cpu", torch.bfloat16),
        torch.no_grad,
        torch.inference_mode,
        lambda: torch.device("meta"),
    ],
)
def test_the_mode_of_the_caller_does_not_reach_a_fit(method, mode):
    X, y = problem(method, dtype=torch.float32)
    X[3, 2] = torch.nan
    arguments = {"validation": 8, "groups": np.arange(40) // 2}
    expected = selecting(method, missing="mean").fit(X, y, **arguments)
    X.requires_grad_()
    with mode():
        model = selecting(method, missing="mean").fit(X, y, **arguments)
        report, score = model.summary().to_dict(), model.score(X, y)
    assert (report, score) == (expected.summary().to_dict(), expected.score(X, y))
    assert not any(value.requires_grad or value.is_inference() for value in model.buffers())
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert other(X).equal(expected(X))
    model(X)[0].backward()
    close(X.grad[0], model.coef_[0], 1e-6)


def test_the_global_generator_is_used_only_for_draws_without_a_seed():
    X, y = problem()
    with torch.random.fork_rng():
        before = torch.manual_seed(1).get_state()
        seeded = selecting(random_state=7).fit(X, y, validation=5).result().folds
        selecting(random_state=None, folds="loo").fit(X, y)
        assert torch.get_rng_state().equal(before)
        first, second = (selecting(random_state=None).fit(X, y).result().folds for _ in range(2))
        torch.manual_seed(1)
        assert selecting(random_state=None).fit(X, y).result().folds.equal(first)
    assert not first.equal(second)
    model = selecting(random_state=torch.Generator().manual_seed(7))
    assert model.fit(X, y, validation=5).result().folds.equal(seeded)


def test_an_interrupted_fit_leaves_the_old_one(monkeypatch):
    model = selecting().fit(*problem())
    before = model.summary().to_dict()

    def interrupt(self, description, total):
        if description == "Step-down":
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "restart", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(*problem(p=9, seed=1))
    assert model.summary().to_dict() == before


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("lm", {"folds": np.arange(80).reshape(40, 2) % 3, "criterion": "nmse", "missing": "drop"}),
        ("pls", {"folds": None, "scale": False, "output": "scores", "dtype": torch.float32}),
        ("lda", {"folds": "loo", "step_down": StepDown(np.int64(2), percent=np.float32(1))}),
        ("logistic", {"logistic": LogisticOptions(3, 0.1), "random_state": np.int64(4)}),
    ],
)
def test_a_file_holds_the_fit_and_every_option(method, options, tmp_path):
    X, y = problem(method)
    frame = pd.DataFrame(X.numpy(), columns=list("abcdefg"))
    y = np.where(y > 0, "yes", "no") if method == "lda" else y
    model = selecting(method, **options).fit(frame, y, validation=5)
    model.save(tmp_path / "model.pt")
    loaded = CCR.load(tmp_path / "model.pt")
    assert loaded(frame).equal(model(frame))
    assert loaded.summary().to_dict() == model.summary().to_dict()
    assert loaded.fit(frame, y, validation=5).summary().to_dict() == model.summary().to_dict()


def test_foreign_and_truncated_files_are_refused(tmp_path):
    path = tmp_path / "model.pt"
    PLS(1).save(path)
    with pytest.raises(ValueError, match="holds a PLS, not a CCR"):
        CCR.load(path)
    selecting().fit(*problem()).save(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="truncated"):
        CCR.load(path)


@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_state_dict_loads_into_a_module_with_other_options(is_fitted):
    X, y = problem("lda")
    model, file = selecting("lda").fit(X, np.where(y > 0, "b", "a")), io.BytesIO()
    torch.save(nn.Sequential(nn.Identity(), model).state_dict(), file)
    other = CCR("pls", 5).fit(*problem(p=9)) if is_fitted else CCR()
    file.seek(0)
    nn.Sequential(nn.Identity(), other).load_state_dict(torch.load(file, weights_only=True))
    assert other.predict(X).tolist() == model.predict(X).tolist()
    assert other.transform(X).equal(model.transform(X))
    assert other.summary().to_dict() == model.summary().to_dict()


@every_method
def test_to_linear(method):
    X, y = problem(method)
    model = selecting(method).fit(X, y)
    close(model.to_linear()(X)[:, 0], model(X))
    close(model.to_linear("scores")(X), model.transform(X))
    layer = model.to_linear(keep_zeros=True)
    layer(X).sum().backward()
    torch.optim.SGD(layer.parameters(), 0.1).step()
    assert (layer.weight[0] != 0).equal(model.x_support_)


def test_loaders_and_fit_transform():
    X, y = problem("lda")
    expected = selecting("lda").fit(X, y, validation=5)
    model = selecting("lda").fit_loader(DataLoader(TensorDataset(X, y.long()), 16), validation=5)
    assert model.coef_.equal(expected.coef_)
    close(selecting("lda").fit_transform(X, y, validation=5), expected.x_scores_)


def test_predictions_keep_batch_dimensions():
    X, y = problem("logistic")
    batch, weights = X.view(4, 10, 7), torch.arange(40.0).double()
    model = selecting("logistic").fit(X, y)
    chance = model(batch).sigmoid()
    close(model.predict_proba(batch), torch.stack([1 - chance, chance], -1))
    for cut_point in (0, 0.3, 0.5, 1):
        assert model.predict(batch, cut_point=cut_point).equal((chance > cut_point).long())
    hits = (model.predict(X) == y).double()
    close(model.score(X, y, sample_weight=weights), hits @ weights / weights.sum())
    assert model.fit(X, torch.stack([y, y, y], 1)).predict_proba(batch).shape == (4, 10, 3, 2)


def test_score_is_one_minus_the_nmse():
    X, y = problem()
    model = selecting().fit(X, y)
    close(model.score(X, y), 1 - model.result().training.statistics["nmse"])


@pytest.mark.parametrize(
    "use",
    [
        lambda model: model([[1.0]]),
        lambda model: model.predict_proba([[1.0]]),
        lambda model: model.classes_,
        lambda model: model.descriptives_,
        CCR.result,
        CCR.summary,
        CCR.plot,
        CCR.to_linear,
    ],
)
def test_use_before_fit(use):
    with pytest.raises(NotFittedError, match="call fit"):
        use(CCR())


def test_requests_that_do_not_suit_the_fit():
    X, y = problem("lda")
    continuous, binary = (CCR(method, 1, folds=None).fit(X, y) for method in ("lm", "lda"))
    for call, message in [
        (lambda: continuous.predict(X[:, :3]), "fitted on 7 columns"),
        (lambda: continuous.predict(X * torch.nan), "NaN at row 0"),
        (lambda: continuous.predict_proba(X), "the fit is 'lm'"),
        (lambda: continuous.transform(X, 2), "between 0 and 1"),
        (lambda: continuous.result("z"), "one of 'y0'"),
        (lambda: continuous.result(1), "between 0 and 0"),
        (continuous.result().training.roc_curve, "ROC curve needs"),
        (lambda: binary.predict(X, cut_point=50), "cut_point"),
        (lambda: binary.score(X, y[:9]), "y has 9"),
        (lambda: binary.score(X, X), "y has 7 columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_progress_counts_every_fit(capsys):
    selecting(progress=False).fit(*problem())
    assert not capsys.readouterr().err
    selecting(progress=True).fit(*problem())
    assert "42/42" in capsys.readouterr().err  # 6 folds and the whole sample, at sizes 7 to 2
