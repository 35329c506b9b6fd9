"""The fit of every model under torch's tools for state: averages, casts, moves and checkpoints."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.optim import swa_utils
from torch.testing import assert_close

from tests.base.models import assert_same_state, case, every_model, fitted
from torch_ddspls import DDSPLS, FitWarning
from torch_ddspls._base import versions
from torch_ddspls._base.buffers import decode, encode
from torch_ddspls.sklearn import DDSPLSRegressor

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")
AVERAGES = {
    "swa": {},
    "swa at once": {"multi_avg_fn": swa_utils.get_swa_multi_avg_fn()},
    "ema": {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)},
}


@every_model
@pytest.mark.parametrize("kind", AVERAGES)
@pytest.mark.parametrize("use_buffers", [True, False])
def test_weight_averaging_keeps_the_fit(name, kind, use_buffers):
    network = nn.Sequential(fitted(name), nn.Linear(1, 1))
    average = swa_utils.AveragedModel(network, use_buffers=use_buffers, **AVERAGES[kind])
    for _ in range(4):
        average.update_parameters(network)
    assert_same_state(average.module, network)


@pytest.mark.parametrize(
    "values",
    [
        torch.tensor([True, False]),
        torch.tensor([[-1, 7, 32767]]),
        torch.tensor([-(2**63), 0]),
        torch.tensor(2**53 + 1),
        torch.tensor([2**24 + 1], dtype=torch.int32),
        torch.tensor([255], dtype=torch.uint8),
        torch.tensor([[0.1, -torch.inf], [torch.nan, torch.inf]]).T,
        torch.zeros(0, 3, dtype=torch.int64),
    ],
    ids=str,
)
def test_exact_values_survive_an_average_that_rounds(values):
    buffer, code = encode(values, torch.float32)
    average = buffer
    for _ in range(200):
        average = 0.99 * average + 0.01 * buffer
    assert_close(decode(average, code), values, atol=0, rtol=0, equal_nan=True)


def test_a_mask_can_be_replaced():
    model = fitted("ddspls")
    model.x_support_ = mask = ~model.x_support_
    assert_close(model.state_dict()["x_support_"], mask)


@every_model
def test_an_average_of_state_dicts_loads(name):
    model, fresh = fitted(name), case(name)[0]
    fresh.load_state_dict({key: v * 0.5 + v * 0.5 for key, v in model.state_dict().items()})
    assert_same_state(fresh, model)


@every_model
def test_assign_takes_the_device_and_precision_of_the_state(name):
    model, shell = fitted(name).double(), fitted(name, 18).to("meta", torch.float32)
    shell.load_state_dict(model.state_dict(), assign=True)
    assert_same_state(shell, model)
    assert (shell.device, shell.dtype) == (torch.device("cpu"), torch.float64)


@every_model
@pytest.mark.parametrize("short", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("assign", [False, True])
def test_16_bit_state_is_held_in_32_with_a_warning(name, short, assign):
    state, fresh = fitted(name).state_dict(), case(name)[0]
    state = {key: v.to(short) if v.is_floating_point() else v for key, v in state.items()}
    with pytest.warns(FitWarning, match=f"cast to {short}"):
        fresh.load_state_dict(state, assign=assign)
    assert_same_state(fresh, {k: v.float() if v.dtype == short else v for k, v in state.items()})


@every_model
def test_only_a_move_binds_the_device(name):
    for move in (nn.Module.cpu, lambda net: net.to("cpu"), lambda net: net.to(torch.ones(1))):
        assert move(nn.Sequential(case(name)[0]))[0].device == torch.device("cpu")
    for cast in (nn.Module.float, nn.Module.half, nn.Module.share_memory):
        assert cast(fitted(name)).device is None


@every_model
@pytest.mark.parametrize("rows", [18, None], ids=["another fit", "unfitted"])
def test_distributed_checkpoint(name, rows, tmp_path):
    network = nn.Sequential(fitted(name), nn.Linear(1, 1))
    fresh = nn.Sequential(fitted(name, rows) if rows else case(name)[0], nn.Linear(1, 1))
    checkpoint.save({"model": get_model_state_dict(network)}, checkpoint_id=tmp_path)
    state = {"model": get_model_state_dict(fresh)}
    checkpoint.load(state, checkpoint_id=tmp_path)
    set_model_state_dict(fresh, state["model"])
    assert_same_state(fresh, network)


def test_an_asynchronous_checkpoint(tmp_path):
    model, fresh = fitted("ddspls"), DDSPLS()
    checkpoint.async_save(model.state_dict(), checkpoint_id=tmp_path).result()
    checkpoint.load(state := fresh.state_dict(), checkpoint_id=tmp_path)
    fresh.load_state_dict(state)
    assert_same_state(fresh, model)


@pytest.mark.skipif(
    not hasattr(checkpoint, "HuggingFaceStorageWriter"), reason="this torch writes no safetensors"
)
def test_a_checkpoint_in_safetensors(tmp_path):
    files = pytest.importorskip("safetensors.torch")
    model, fresh = fitted("ddspls"), DDSPLS()
    writer = checkpoint.HuggingFaceStorageWriter(str(tmp_path))
    checkpoint.save(model.state_dict(), storage_writer=writer)
    fresh.load_state_dict(files.load_file(next(tmp_path.glob("*.safetensors"))))
    assert_same_state(fresh, model)


def test_a_checkpoint_of_plain_tensors_loads_into_the_same_shapes(tmp_path):
    model, fresh = fitted("pls"), fitted("pls")
    fresh.coef_.zero_()
    checkpoint.save({k: v.clone() for k, v in model.state_dict().items()}, checkpoint_id=tmp_path)
    checkpoint.load(state := fresh.state_dict(), checkpoint_id=tmp_path)
    fresh.load_state_dict(state)
    assert_same_state(fresh, model)


def test_what_serves_checkpoints_is_not_saved_elsewhere():
    state, file = fitted("ddspls").state_dict(), io.BytesIO()
    torch.save(copy.deepcopy(state), file)
    file.seek(0)
    for tensor in torch.load(file, weights_only=True).values():
        assert (type(tensor), vars(tensor)) == (torch.Tensor, {})


@pytest.mark.parametrize("kind", [DDSPLS, DDSPLSRegressor])
def test_pickles_of_other_formats(kind, monkeypatch):
    model = kind(n_bootstrap=7)
    del model.min_q2
    assert repr(pickle.loads(pickle.dumps(model))) == repr(kind(n_bootstrap=7))
    with monkeypatch.context() as patch:
        patch.setattr(versions, "FORMAT_VERSION", 99)
        newer = pickle.dumps(model)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        pickle.loads(newer)


def test_a_new_entry_gets_its_default_only_in_an_older_fit(monkeypatch):
    monkeypatch.setitem(versions._ADDED, 2, {"PLS": {"a_": 0.0, "b_": lambda old: old["c_"] + 1}})
    assert versions.migrate({"c_": 1}, "PLS", 1) == {"a_": 0.0, "b_": 2, "c_": 1}
    assert versions.migrate({"c_": 1}, "PLS", 2) == {"c_": 1}
    assert versions.migrate({}, "PLS", 1) == {}
