"""`LayerFeatures`: what it pools, what it takes, and what it leaves behind."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from threading import Barrier

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.networks import tiny
from torch_ddspls import DDSPLS, PLS, DDSPLSClassifier, FitWarning, LayerFeatures, extract_features

pytestmark = pytest.mark.filterwarnings("error::torch_ddspls.FitWarning")

RANDOM = torch.Generator().manual_seed(0)
IDS, LENGTHS = torch.randint(5, 50, (12, 9), generator=RANDOM), torch.arange(12) % 8 + 2
MASK, Y = (torch.arange(9) < LENGTHS[:, None]).long(), torch.arange(12) % 2
LEFT_IDS = torch.stack([row.roll(9 - int(n)) for row, n in zip(IDS, LENGTHS, strict=True)])
IMAGES = torch.randn(12, 3, 56, 56, generator=RANDOM)
TEXTS = ["a cat", "the quick brown fox", "where is my card", "no"]
POOLS = {"mean": lambda h: h.mean(0), "first": lambda h: h[0], "last": lambda h: h[-1]}


def hooks(network):
    return sum(len(layer._forward_hooks) for layer in network.modules())


def table():
    return nn.Sequential(nn.Embedding(50, 6), nn.Tanh())


def pooled(hidden, pool="mean"):
    return torch.stack([POOLS[pool](row[:n]) for row, n in zip(hidden, LENGTHS, strict=True)])


class Applying(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize(
    ("kind", "path"), [("bert", "encoder.layer.0"), ("roberta", "encoder.layer.0"), ("gpt2", "h.0")]
)
def test_a_padded_text_gives_what_it_gives_alone(kind, path, side):
    network, tokenizer = tiny.network(kind), tiny.tokenizer()
    how = {"return_tensors": "pt", "return_token_type_ids": False}
    batch = tokenizer(TEXTS, padding=True, padding_side=side, **how)
    alone = [network(**tokenizer(text, **how), output_hidden_states=True) for text in TEXTS]
    alone = [output.hidden_states[1][0] for output in alone]
    for name, pool in POOLS.items():
        assert_close(LayerFeatures(network, path, name)(batch), torch.stack([*map(pool, alone)]))
    tokens = LayerFeatures(network, path, None)(batch)
    assert_close(tokens[batch.attention_mask.bool()], torch.cat(alone))


def test_given_positions_are_left_alone():
    network, positions = tiny.network("gpt2"), torch.arange(9).expand(12, 9)
    inputs = {"input_ids": IDS, "attention_mask": MASK.flip(1), "position_ids": positions}
    expected = network(**inputs).last_hidden_state[:, -1]
    assert_close(LayerFeatures(network, "", "last")(inputs), expected)


@pytest.mark.parametrize("pool", POOLS)
@pytest.mark.parametrize("dtype", [torch.bool, torch.int64, torch.float32])
def test_a_network_without_a_mask_is_pooled_under_it(pool, dtype):
    features, mask = LayerFeatures(network := table(), "1", pool), MASK.to(dtype)
    expected = pooled(network(IDS), pool)
    assert_close(features(IDS, mask), expected)
    assert_close(features({"input_ids": IDS, "attention_mask": mask}), expected)
    assert_close(features(LEFT_IDS, mask.flip(1)), expected)
    assert_close(features(IDS), torch.stack([*map(POOLS[pool], network(IDS))]))


@pytest.mark.parametrize("pool", POOLS)
def test_padding_may_hold_nan_and_fill_a_row(pool):
    hidden, mask = torch.full((2, 3, 4), torch.nan), torch.tensor([[0, 1, 0], [0, 0, 0]])
    hidden[0, 1] = 2
    assert LayerFeatures(nn.Identity(), "", pool)(hidden, mask).tolist() == [[2] * 4, [0] * 4]


def test_a_mean_in_half_precision_does_not_overflow():
    hidden = torch.full((2, 64, 3), 4096, dtype=torch.float16)
    assert_close(LayerFeatures(nn.Identity(), "")(hidden, torch.ones(2, 64)), hidden[:, 0])


def test_every_form_of_input():
    features = LayerFeatures(network := tiny.network("bert"), "")
    expected = pooled(network(IDS, MASK).last_hidden_state)
    inputs = {"input_ids": IDS, "attention_mask": MASK}
    for found in (features(IDS, MASK), features(**inputs), features(inputs | {"labels": Y})):
        assert_close(found, expected)
    for batch in ((IDS, MASK, Y), (inputs, Y), inputs | {"labels": Y}):
        assert_close(extract_features([batch], features)[0], expected)


def test_networks_of_other_signatures():
    class Reader(nn.Embedding):
        def hidden(self, ids, mask):
            return super().forward(ids) + mask.sum(1)[:, None, None]

    class OfDict(Reader):
        def forward(self, batch):
            return batch | {"hidden": self.hidden(batch["input_ids"], batch["attention_mask"])}

    class OfMask(Reader):
        def forward(self, input_ids, mask):
            return self.hidden(input_ids, mask)

    for network in (OfDict(50, 4), OfMask(50, 4)):
        found = LayerFeatures(network, "")({"input_ids": IDS, "attention_mask": MASK})
        assert_close(found, pooled(network.hidden(IDS, MASK)))
    with pytest.warns(FitWarning, match="no parameter.*'token_type_ids'"):
        LayerFeatures(network, "")(input_ids=IDS, attention_mask=MASK, token_type_ids=IDS)
    with pytest.warns(FitWarning, match="pooled with their padding.*'mask'"):
        LayerFeatures(network, "")(input_ids=IDS, mask=MASK)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_the_transformer_of_torch_drops_padding_in_inference():
    network = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 8, batch_first=True), 2).eval()
    hidden, mask = torch.randn(12, 11, 8), nn.functional.pad(MASK, (0, 2))
    expected = pooled(network.layers[0](hidden, src_key_padding_mask=mask == 0))
    with torch.no_grad():
        found = LayerFeatures(network, "layers.0")(hidden, mask, src_key_padding_mask=mask == 0)
    assert_close(found, expected)


@dataclass
class Output:
    loss: torch.Tensor
    hidden: torch.Tensor


@pytest.mark.parametrize(
    "wrap",
    [
        lambda h: (h, 2 * h),
        lambda h: [None, (h,)],
        lambda h: {"ids": IDS, "hidden": h},
        lambda h: {"pooled": h[:, 0], "last_hidden_state": h},
        lambda h: Output(h.sum(), h),
    ],
)
def test_the_features_among_several_outputs(wrap):
    hidden = torch.randn(12, 9, 4)
    assert_close(LayerFeatures(Applying(wrap), "")(hidden, MASK), pooled(hidden))


def test_labels_do_not_reach_a_network_with_a_loss():
    network = tiny.network("bert", "AutoModelForSequenceClassification")
    found = LayerFeatures(network, "")(input_ids=IDS, labels=Y + 7)  # which are no classes of it
    assert_close(found, network(IDS).logits)


def test_the_maps_of_a_convolutional_network():
    network, paths = tiny.network("resnet"), ["embedder", "encoder.stages.0", "encoder.stages.1"]
    maps = network(IMAGES, output_hidden_states=True).hidden_states
    expected = {path: own.mean((2, 3)) for path, own in zip(paths, maps, strict=True)}
    assert_close(LayerFeatures(network, paths)({"pixel_values": IMAGES}), expected)
    assert_close(LayerFeatures(network, paths[1:2], None)(IMAGES), maps[1])


@pytest.mark.parametrize(
    ("kind", "path", "axes"),
    [
        ("dinov2", "embeddings.patch_embeddings.projection", (2, 3)),
        ("dinov2", "embeddings.patch_embeddings", 1),  # 16 tokens of 16 units
        ("convnext", "encoder.stages.0", (2, 3)),
        ("convnext", "encoder.stages.0.layers.0.layernorm", (1, 2)),
        ("convnext", "encoder.stages.0.layers.0.act", (1, 2)),
    ],
)
def test_the_axis_of_the_units_in_networks_for_images(kind, path, axes):
    network = tiny.network(kind)
    whole = LayerFeatures(network, path, None)(IMAGES)
    assert_close(LayerFeatures(network, path)(IMAGES), whole.mean(axes))


@pytest.mark.parametrize(
    ("layers", "shape", "axes"),
    [
        ([nn.Conv1d(3, 5, 1), nn.ReLU()], (4, 3, 7), 2),
        ([nn.Conv1d(3, 5, 1), nn.ReLU()], (4, 3, 5), 2),
        ([nn.Conv1d(3, 5, 1), Applying(lambda x: x.mT)], (4, 3, 7), 1),
        ([nn.Conv1d(3, 5, 1), Applying(lambda x: x.mT), nn.Linear(5, 2)], (4, 3, 5), 1),
        (
            [
                nn.Conv1d(3, 5, 1),
                Applying(lambda x: x.mT),
                nn.LayerNorm(5),
                Applying(lambda x: x.mT),
            ],
            (4, 3, 7),
            2,
        ),
        ([nn.Conv2d(3, 5, 1), nn.Flatten(2)], (4, 3, 2, 3), 2),
        ([nn.Conv3d(3, 5, 1)], (4, 3, 2, 3, 5), (2, 3, 4)),
    ],
)
def test_the_axis_of_the_units_after_a_convolution(layers, shape, axes):
    network, x = nn.Sequential(*layers), torch.randn(shape)
    assert_close(LayerFeatures(network, "")(x), network(x).mean(axes))


@pytest.mark.parametrize("length", [5, 20])
def test_a_gate_on_the_channels_leaves_them_first(length):
    class Gated(nn.Sequential):
        def forward(self, x):
            maps = self[0](x)
            return maps * self[1](maps.mean(2))[..., None]

    network, x = Gated(nn.Conv1d(3, 5, 1), nn.Linear(5, 5)), torch.randn(4, 3, length)
    assert_close(LayerFeatures(network, "")(x), network(x).mean(2))


def test_windows_that_are_encoded_apart_are_tokens():
    encode = nn.Conv1d(3, 5, 1), nn.Flatten(), nn.Linear(35, 6)
    network = nn.Sequential(nn.Flatten(0, 1), *encode, nn.Unflatten(0, (4, 9)))
    x = torch.randn(4, 9, 3, 7)
    assert_close(LayerFeatures(network, "")(x), network(x).mean(1))


def test_left_padding_in_a_layer_that_has_its_channels_first():
    network, path = tiny.network("squeezebert"), "encoder.layers.0.output"
    hidden = network(IDS, MASK, output_hidden_states=True).hidden_states[1]
    for pool in POOLS:
        assert_close(
            LayerFeatures(network, path, pool)(LEFT_IDS, MASK.flip(1)), pooled(hidden, pool)
        )
    maps = LayerFeatures(network, path, None)(LEFT_IDS, MASK.flip(1))
    assert_close(maps.mT[MASK.flip(1).bool()], hidden[MASK.bool()])


def test_a_layer_that_has_an_axis_for_the_heads():
    network, path = tiny.network("qwen3"), "layers.0.self_attn.q_norm"
    whole = LayerFeatures(network, path, None)
    assert_close(whole(LEFT_IDS, MASK.flip(1))[MASK.flip(1).bool()], whole(IDS, MASK)[MASK.bool()])
    with pytest.warns(FitWarning, match="pooled as a map.*attention_mask"):
        LayerFeatures(network, path)(IDS, MASK)


def test_a_later_layer_may_work_in_place():
    network, x = nn.Sequential(nn.Linear(4, 4), nn.ReLU(inplace=True)), torch.randn(9, 4)
    assert_close(LayerFeatures(network, "0")(x), network[0](x))


def test_gradients_reach_the_layers_up_to_the_last_chosen():
    network = tiny.network("bert").double()
    weights = [network.encoder.layer[depth].output.dense.weight for depth in (0, 2)]
    found = LayerFeatures(network, "encoder.layer.1")(IDS, MASK)
    expected = pooled(network(IDS, MASK, output_hidden_states=True).hidden_states[2])
    gradients = [
        torch.autograd.grad(own[:, 0].sum(), weights, allow_unused=True)
        for own in (found, expected)
    ]
    assert_close(*gradients)
    assert gradients[0][0].any() and gradients[0][1] is None


@pytest.mark.parametrize("model", [DDSPLSClassifier([0.1]), DDSPLS([0.1]), PLS(1)])
def test_layers_are_the_blocks_of_a_fit(model):
    network, paths = (
        tiny.network("bert").train(),
        ["encoder.layer.1", "encoder.layer.0.intermediate"],
    )
    features = LayerFeatures(network, paths)
    model.fit_loader([(IDS[:5], MASK[:5], Y[:5]), (IDS[5:], MASK[5:], Y[5:])], features)
    assert (network.training, hooks(network)) == (True, 0)
    assert model.summary()["blocks"]["name"] == paths
    found = nn.Sequential(features.eval(), model)({"input_ids": IDS, "attention_mask": MASK})
    assert_close(found, model.fit(blocks := features(IDS, MASK), Y)(blocks), atol=1e-3, rtol=1e-3)


def test_a_failure_leaves_no_hook():
    features = LayerFeatures(network := table(), ["0", "1"])
    with pytest.raises(IndexError):
        features(IDS + 50)
    assert hooks(network) == 0


def test_threads_get_their_own_features():
    both = Barrier(2, timeout=60)

    def meet(x):
        both.wait()
        return x

    features = LayerFeatures(nn.Sequential(Applying(meet), nn.Tanh(), Applying(meet)), "1")
    inputs = torch.randn(2, 5, 3)
    with ThreadPoolExecutor(2) as threads:
        assert_close(torch.stack(list(threads.map(features, inputs))), inputs.tanh())


def test_an_exported_graph_takes_padding_on_either_side():
    features = LayerFeatures(tiny.network("bert"), "encoder.layer.1")
    exported = torch.export.export(features, (IDS, MASK), strict=False).module()
    assert_close(exported(IDS, MASK.flip(1)), features(IDS, MASK.flip(1)))


@pytest.mark.filterwarnings("ignore:Dynamo does not know")
def test_it_is_a_module(device, dtype):
    features = LayerFeatures(table(), "1", "last").to(device, dtype)
    expected = pooled(features.network(IDS.to(device)), "last")
    assert list(features.state_dict()) == ["network.0.weight"]
    pickled = pickle.dumps(features)
    assert b"torch_ddspls._" not in pickled
    for other in (copy.deepcopy(features), pickle.loads(pickled)):
        assert_close(other(IDS.to(device), MASK), expected)
    compiled = torch.compile(features, backend="eager")
    for _ in range(2):
        assert_close(compiled(IDS.to(device), MASK), expected)
    assert hooks(features) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["encoder.layers.1"], "no layer 'encoder.layers.1'. The nearest are 'encoder.layer.1',"),
        (["layer.1"], r"nearest are 'encoder.layer.1'\."),
        (["encoder.layer"], "only holds layers.*'encoder.layer.0'"),
        ([3], "must be a path"),
        ([[-1]], "must be a path"),
        ([[]], "at least one"),
        ([["pooler", "pooler"]], "each once"),
        (["pooler", "max"], "pool must be one of"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LayerFeatures(tiny.network("bert"), *options)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LayerFeatures(torch.tanh, ""), "must be an nn.Module"),
        (lambda: LayerFeatures(torch.jit.trace(table(), IDS), "1"), "takes no hooks"),
        (lambda: LayerFeatures(table(), "1")(attention_mask=MASK), "without an input"),
        (lambda: LayerFeatures(table(), "1")(IDS, MASK.tolist()), "return_tensors"),
        (lambda: LayerFeatures(table(), "1")(IDS, MASK[:, :5]), r"has shape \(12, 5\)"),
        (lambda: LayerFeatures(table(), "1")(IDS, MASK.log()), "1 for tokens and 0"),
        (lambda: LayerFeatures(nn.Identity(), "")(IDS), "no floating-point features"),
        (lambda: LayerFeatures(nn.Identity(), "", "first")(IMAGES), "no first token"),
        (lambda: LayerFeatures(nn.Sequential(*[nn.Tanh()] * 2), "1")(IMAGES), "called 2 times"),
    ],
)
def test_bad_calls(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_layer_that_does_not_run():
    network = nn.Identity()
    network.spare = nn.Tanh()
    with pytest.raises(ValueError, match="'spare' was called 0 times"):
        LayerFeatures(network, "spare")(IMAGES)


@pytest.mark.parametrize(
    "encoder",
    [
        lambda: tiny.network("bert"),
        lambda: tiny.network("gpt2"),
        table,
        lambda: nn.Sequential(table(), nn.LSTM(6, 2)),
        lambda: lambda ids: (ids.float(), ids[:, :2].float()),
        lambda: lambda ids: Output(ids.sum(), ids.float()),
        lambda: lambda ids: {"loss": ids.sum(), "logits": ids.float()},
    ],
)
def test_an_output_that_is_no_table_gets_its_name(encoder):
    with pytest.raises((ValueError, TypeError), match="LayerFeatures"):
        DDSPLSClassifier([0.1]).fit_loader([(IDS, Y)], encoder())
