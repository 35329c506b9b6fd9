"""DDSPLS among other torch modules."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.ddspls.problems import assert_same_model, small_latent
from torch_ddspls import DDSPLS, DDSPLSClassifier

X, Y = (block.float() for block in small_latent())


@pytest.fixture(params=["predictions", "scores", "logits"])
def model(request):
    if request.param == "logits":
        return DDSPLSClassifier(random_state=0).fit(X, Y.argmax(1))
    options = {"n_components": 3, "output": request.param, "missing": "mean"}
    return DDSPLS(**options, random_state=0).fit(X, Y)


def test_a_fixed_width_layer_trains_what_is_around_it():
    network = nn.Sequential(
        nn.Linear(120, 20), DDSPLS(n_components=4, output="scores"), nn.Linear(4, 3)
    )
    network[1].fit(network[0](X), Y)
    network(X).square().mean().backward()
    assert all(parameter.grad.any() for parameter in network.parameters())
    assert len(list(network.parameters())) == 4


@pytest.mark.parametrize("output", [None, "predictions", "scores"])
def test_to_linear(model, output):
    before = torch.get_rng_state()
    layer = model.to_linear(output)
    assert torch.get_rng_state().equal(before)
    model.output = output or model.output
    expected = model(X)
    assert type(layer) is nn.Linear
    assert_close(layer(X), expected, atol=1e-5, rtol=0)
    layer(X).sum().backward()
    torch.optim.SGD(layer.parameters(), lr=0.1).step()
    assert layer.weight.all()
    assert model(X).equal(expected)


def test_zeros_can_be_kept_in_fine_tuning():
    model = DDSPLS(random_state=0).fit(X, Y)
    layer = copy.deepcopy(model.to_linear(keep_zeros=True))
    optimizer = torch.optim.AdamW(layer.parameters(), lr=0.01)
    for _ in range(3):
        (layer(X) - Y).square().mean().backward()
        optimizer.step()
    assert (layer.weight != 0).equal(model.coef_ != 0)
    assert not layer.weight.equal(model.coef_)


@pytest.mark.parametrize(
    "mode",
    [torch.no_grad, torch.inference_mode, torch.enable_grad, lambda: torch.autocast("cpu")],
    ids=["no_grad", "inference_mode", "grad", "autocast"],
)
def test_fit_in_any_mode(mode):
    expected = DDSPLS(random_state=0).fit(X, Y)
    with mode():
        model = DDSPLS(random_state=0).fit(X.clone().requires_grad_() * 1, Y)
        assert model(X).equal(expected(X))
        layer = model.to_linear()
    assert not any(b.requires_grad or b.is_inference() for b in model.buffers())
    rows = X.clone().requires_grad_()
    (model(rows) + layer(rows)).sum().backward()
    assert_close(rows.grad[0], 2 * model.coef_.sum(0))
    for clone in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_same_model(clone, expected, atol=0)


def test_autocast_in_a_network():
    network = nn.Sequential(nn.Linear(120, 120), DDSPLS([0.5]).fit(X, Y))
    with torch.autocast("cpu", torch.bfloat16):
        assert network(X).dtype == torch.bfloat16
        assert not network(X * torch.inf).isfinite().any()  # for a gradient scaler to skip


def test_precision_and_device(model, device):
    expected = model(X)
    model = model.double().to(device)
    assert {b.dtype for b in model.buffers()} == {torch.float64}
    assert (model.x_support_.dtype, model.x_support_.device.type) == (torch.bool, device.type)
    assert_close(model(X.to(device)).cpu(), expected, atol=1e-5, rtol=0)
    assert model.tuning_.curves[0].q2.dtype == torch.float64
    assert_close(model.half()(X.to(device)).cpu(), expected, atol=1e-5, rtol=0)


def test_repr():
    model = DDSPLS(criterion="q2", max_components=2, lambda_floor=0.5, random_state=0)
    options = "max_components=2, criterion='q2', lambda_floor=0.5, random_state=0"
    assert repr(model) == f"DDSPLS({options}, unfitted)"
    fit = "120 features, 2 components, 3 responses, 75 selected"
    assert repr(model.fit(*small_latent(200))) == f"DDSPLS({options}, fitted: {fit})"


def test_compiles_to_one_graph(model):
    torch.compiler.reset()
    compiled = torch.compile(nn.Sequential(model), fullgraph=True, backend="aot_eager")
    assert_close(compiled(X), model(X))
    model.fit(X.flip(1), Y.argmax(1) if isinstance(model, DDSPLSClassifier) else Y)
    assert_close(compiled(X), model(X))  # a new fit is not hidden by the compiled graph


@pytest.mark.parametrize("strict", [True, False])
def test_export(model, strict):
    rows = {"X": {0: torch.export.Dim("rows")}}
    program = torch.export.export(model, (X,), dynamic_shapes=rows, strict=strict)
    assert_close(program.module()(X[:7]), model(X[:7]))


def test_onnx(model, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    path = str(tmp_path / "model.onnx")
    torch.onnx.export(model.eval(), (X,), path, input_names=["X"], dynamic_axes={"X": {0: "rows"}})
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    rows = X[:7].clone()
    if model.missing == "mean":
        rows[0, 0] = torch.nan
    np.testing.assert_allclose(session.run(None, {"X": rows.numpy()})[0], model(rows), atol=1e-5)
