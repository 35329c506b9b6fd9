"""Without one private name, its feature is lost with one message, and the rest works.

Those of `DistributedDataParallel` need two ranks, and are in `tests/base/test_parallel.py`.
"""

import pickle
import re
import warnings
from contextlib import contextmanager

import pytest
import torch
from torch import nn
from torch.distributed import checkpoint
from torch.utils.data import DataLoader, TensorDataset, dataloader

from tests.base.models import assert_same_state
from tests.internals.renaming import hide, rename
from torch_ddspls import DDSPLS, FitWarning, datasets, functional
from torch_ddspls._internals import lookup
from torch_ddspls._internals.checkpoint import _check_protocol
from torch_ddspls._internals.loaders import loader_settings
from torch_ddspls._runtime.errors import warn

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")
X, Y = datasets.make_latent(30, 120, random_state=0)
DATASET, WEIGHTS = TensorDataset(X, Y), torch.ones(30)
EXPECTED = DDSPLS([0.5]).fit(X, Y).predict(X)
ITERATORS = (
    dataloader._BaseDataLoaderIter,
    dataloader._SingleProcessDataLoaderIter,
    dataloader._MultiProcessingDataLoaderIter,
)


@pytest.fixture(autouse=True)
def _look_up_afresh():
    caches = (lookup.lookup, lookup.warn_missing, _check_protocol)
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@contextmanager
def warns_once(pattern):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    (message,) = [str(w.message) for w in caught if w.category is RuntimeWarning]
    assert re.search(pattern, message)


def working_model():
    """A model that has been fitted twice, and predicts as it should."""
    model = DDSPLS([0.5]).fit(X[:20, :50], Y[:20]).fit(X, Y)
    assert model(X).equal(EXPECTED)
    return model


def shuffling():
    return DataLoader(DATASET, 10, shuffle=True)


def assert_refused(loader):
    with pytest.raises(ValueError, match="paired with the wrong rows"):
        DDSPLS([0.5]).fit_loader(loader, sample_weight=WEIGHTS)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_this_torch_lacks_nothing():
    working_model().double().state_dict()
    assert_refused(map(tuple, shuffling()))
    with pytest.warns(FitWarning) as caught:
        warn("a test")
    assert caught[0].filename == __file__


def test_without_the_state_of_transforms(monkeypatch):
    monkeypatch.delattr(torch._C, "_are_functorch_transforms_active")
    with warns_once("_are_functorch_transforms_active.*vmap"):
        model = working_model()
        with pytest.raises(ValueError, match="NaN"):
            model(X * torch.nan)


def test_without_frames(monkeypatch, tmp_path):
    hide(monkeypatch, "sys._getframe")
    with warns_once("sys._getframe.*do not point"), pytest.warns(FitWarning, match="a test"):
        warn("a test")
    model, fresh = working_model(), DDSPLS()
    with warns_once("sys._getframe.*safetensors"):
        checkpoint.save(model.state_dict(), checkpoint_id=tmp_path)
    checkpoint.load(state := fresh.state_dict(), checkpoint_id=tmp_path)
    fresh.load_state_dict(state)
    assert_same_state(fresh, model)


@pytest.mark.parametrize("name", ["_buffers", "_parameters", "_modules"])
def test_without_a_dict_of_the_module(name, monkeypatch):
    rename(monkeypatch, name, nn.Module)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fresh = DDSPLS()
        fresh.load_state_dict(working_model().state_dict())
        assert fresh(X).equal(EXPECTED)
        assert fresh.half().coef_.dtype == torch.float32
    messages = [str(warning.message) for warning in caught]
    assert all(f"torch.nn.Module.{name}, so" in message for message in messages)
    assert len(set(messages)) == len(messages) > 0


def test_without_apply(monkeypatch):
    rename(monkeypatch, "_apply", nn.Module)
    with warns_once("Module._apply.*does not bind"):
        model = working_model().float()
    assert (model.coef_.dtype, model.dtype) == (torch.float32, None)


@pytest.mark.parametrize("name", ["_save_to_state_dict", "_load_from_state_dict"])
def test_without_a_method_for_state(name, monkeypatch):
    rename(monkeypatch, name, nn.Module)
    with warns_once(f"Module.{name}.*use pickle"):
        assert pickle.loads(pickle.dumps(working_model()))(X).equal(EXPECTED)


@pytest.mark.parametrize("name", ["__create_write_items__", "__get_tensor_shard__"])
def test_without_the_protocol_of_checkpoints(name, monkeypatch, tmp_path):
    rename(monkeypatch, name, checkpoint.planner_helpers, checkpoint.utils)
    model, other = working_model(), working_model()
    other.coef_.zero_()
    with warns_once(f"{name}.*same size"):
        checkpoint.save(model.state_dict(), checkpoint_id=tmp_path)
        checkpoint.load(state := other.state_dict(), checkpoint_id=tmp_path)
    other.load_state_dict(state)
    assert_same_state(other, model)


@pytest.mark.parametrize(
    "name", ["_BaseDataLoaderIter", "_index_sampler", "_dataset", "_num_workers", "get_referents"]
)
def test_without_a_way_into_an_iterator(name, monkeypatch):
    if name == "get_referents":
        monkeypatch.delattr("gc.get_referents")
    elif name == "_BaseDataLoaderIter":
        monkeypatch.delattr(dataloader, name)
    else:
        rename(monkeypatch, name, DataLoader, *ITERATORS)
    with warns_once(f"{name}.*not checked against the order"):
        for _ in range(2):
            model = DDSPLS([0.5]).fit_loader(map(tuple, shuffling()), sample_weight=WEIGHTS)
    torch.testing.assert_close(model(X), EXPECTED)
    assert_refused(shuffling())


@pytest.mark.skipif(torch.__version__ < "2.6", reason="no in_order before torch 2.6")
def test_without_in_order():
    iterator = iter(shuffling())  # as if it had workers, which take long to start
    vars(iterator).update(_num_workers=2, _in_order=False)
    assert loader_settings(iterator).in_order is False
    del iterator._in_order
    with warns_once("_in_order.*not checked against the order"):
        assert loader_settings(iterator) is None


def test_a_fit_is_a_pytree():
    fits = torch.func.vmap(lambda X: functional.fit_ddspls(X, Y, [0.5]))(X.expand(2, -1, -1))
    torch.testing.assert_close(fits.predict(X)[1], EXPECTED)
