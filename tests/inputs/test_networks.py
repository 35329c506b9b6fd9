"""`fit_loader` beside networks for text: masks, keywords, classes of batches, and failures."""

from collections import UserDict, defaultdict, namedtuple
from collections.abc import MutableMapping
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torch_ddspls import CCR, DDSPLS, PLS, DDSPLSClassifier, FitWarning
from torch_ddspls._inputs.batches.loader import read_batches

pytestmark = pytest.mark.filterwarnings("error::torch_ddspls.FitWarning")

RANDOM = torch.Generator().manual_seed(0)
IDS, TABLE = torch.randint(50, (48, 9), generator=RANDOM), torch.randn(50, 16, generator=RANDOM)
MASK = (torch.arange(9) < torch.randint(3, 10, (48, 1), generator=RANDOM)).long()
WEIGHTS, SPARSE = 1.0 + torch.arange(48) % 3, torch.rand(48, 9, generator=RANDOM) > 0.5


def pooled(ids, mask):
    return (TABLE[ids] * mask[..., None]).sum(1) / mask.sum(1, keepdim=True)


FEATURES = pooled(IDS, MASK)
Y = FEATURES[:, :3].sum(1)


class Sentences(nn.Module):
    def forward(self, input_ids, attention_mask=None):
        unmasked = torch.ones_like(input_ids)
        return pooled(input_ids, unmasked if attention_mask is None else attention_mask)


class Tokens(UserDict):
    """A mapping with attributes and `to`, as tokenizers return."""

    def __getattr__(self, name):
        if name == "data" or name not in self.data:
            raise AttributeError(name)
        return self.data[name]

    def to(self, device):
        return Tokens({key: value.to(device) for key, value in self.items()})


class Attributes(dict):
    def __init__(self, **items):
        super().__init__(items)
        self.__dict__ = self


class Store(MutableMapping):
    """A mapping whose shallow copy shares its items."""

    def __init__(self, **items):
        self.held = items

    def __getitem__(self, key):
        return self.held[key]

    def __setitem__(self, key, value):
        self.held[key] = value

    def __delitem__(self, key):
        del self.held[key]

    def __iter__(self):
        return iter(self.held)

    def __len__(self):
        return len(self.held)


def triples(*columns):
    return DataLoader(TensorDataset(*columns), 16)


def features(batch, encoder):
    return next(read_batches([batch], encoder)).features


@pytest.mark.parametrize("mask", [MASK, MASK.bool(), MASK.flip(1).float(), MASK * 0 + 1])
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (DDSPLS([0.1]), Y.exp()),
        (DDSPLS([0.1], solver="gram"), Y),
        (PLS(1), Y[:, None]),
        (CCR("lm", 1, folds=None), Y),
        (DDSPLSClassifier([0.1]), (Y > 0).long()),
    ],
)
def test_a_mask_between_input_and_target_goes_to_the_encoder(model, y, mask):
    expected = model.fit(pooled(IDS, mask), y).coef_.clone()
    for encoder in (Sentences(), pooled):
        found = model.fit_loader(triples(IDS, mask, y), encoder).coef_
        assert_close(found, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("y", [Y.exp(), Y, (Y > 0).long()])
def test_a_mask_that_the_encoder_cannot_take_is_refused(y):
    with pytest.raises(ValueError, match=r"seems to be an attention mask.*in a dict"):
        DDSPLS([0.1]).fit_loader(triples(IDS, MASK, y), nn.EmbeddingBag(50, 4))


@pytest.mark.parametrize(
    ("inputs", "mask", "encoder"),
    [(TABLE[IDS], MASK, nn.Flatten()), (IDS, SPARSE, Sentences())],
    ids=["no token ids", "no padding"],
)
def test_what_may_be_a_mask_is_the_target_with_a_warning(inputs, mask, encoder):
    with pytest.warns(FitWarning, match="attention mask, but is read as the target") as caught:
        model = DDSPLS([0.0]).fit_loader(triples(inputs, mask, WEIGHTS), encoder)
    assert (len(caught), len(model.coef_)) == (1, 9)


@pytest.mark.parametrize(
    "target",
    [Y, FEATURES[:, :9], SPARSE.float(), SPARSE[:, :4], torch.eye(9)[torch.arange(48) // 16]],
)
def test_a_real_target_keeps_its_weights(target):
    model = DDSPLS([0.1]).fit_loader(triples(IDS, target, WEIGHTS), Sentences())
    expected = DDSPLS([0.1]).fit(Sentences()(IDS), target, sample_weight=WEIGHTS)
    assert_close(model.coef_, expected.coef_)


def test_named_weights_make_a_target_of_what_looks_like_a_mask():
    (batch,) = read_batches([(IDS, MASK, {"sample_weight": WEIGHTS})], Sentences())
    assert_close(batch.targets, MASK.to(batch.targets))


def scripted():
    class Scripted(nn.Module):
        def __init__(self):
            super().__init__()
            self.table = nn.Embedding.from_pretrained(TABLE)

        def forward(self, input_ids, attention_mask):
            mask = attention_mask[..., None]
            return (self.table(input_ids) * mask).sum(1) / mask.sum(1)

    return torch.jit.trace(Scripted(), (IDS, MASK))


ENCODERS = {
    "module": Sentences,
    "method": lambda: Sentences().forward,
    "partial": lambda: partial(Sentences.forward, None),
    "partial of a module": lambda: partial(Sentences()),
    "parallel": lambda: nn.DataParallel(Sentences()),
    "compiled": lambda: torch.compile(Sentences(), backend="eager"),
    "traced": scripted,
    "reordered": lambda: lambda *, attention_mask, input_ids: pooled(input_ids, attention_mask),
    "any": lambda: lambda **inputs: Sentences()(**inputs),
    "optional": lambda: (
        lambda image=None, attention_mask=None, **rest: Sentences()(
            **rest, attention_mask=attention_mask
        )
    ),
    "whole": lambda: lambda tokens: Sentences()(**tokens),
    "whole, and an option": lambda: lambda tokens, attention_mask=None: Sentences()(**tokens),
    "whole, and any option": lambda: lambda tokens, **options: Sentences()(**tokens),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", ENCODERS)
def test_keys_are_keywords_where_the_encoder_names_them(name):
    inputs, encoder = {"input_ids": IDS, "attention_mask": MASK}, ENCODERS[name]()
    row = namedtuple("Row", [*inputs, "label"])(IDS, MASK, Y)
    for batch in (Tokens(**inputs, labels=Y), inputs | {"y": Y}, (Tokens(inputs), Y), row):
        assert_close(features(batch, encoder), FEATURES)


def test_one_key_and_plain_names():
    batch = {"input_ids": IDS, "labels": Y}
    for encoder in (lambda image=None, input_ids=None: input_ids, lambda ids: ids, nn.Identity()):
        assert_close(features(batch, encoder), IDS, check_dtype=False)
    batch = {"x": IDS, "mask": MASK, "y": Y}
    assert_close(features(batch, lambda x, mask: pooled(x, mask)), FEATURES)
    assert_close(features((batch, Y), lambda x: pooled(x["x"], x["mask"])), FEATURES)
    batch = {"tokens": IDS, "mask": MASK, "y": Y}
    assert_close(features(batch, lambda tokens: pooled(*tokens.values())), FEATURES)


def test_a_key_without_a_parameter_is_named_once():
    batches = [Tokens(input_ids=IDS, attention_mask=MASK, token_type_ids=0 * IDS, labels=Y)] * 2
    with pytest.warns(FitWarning, match="no parameter.*'token_type_ids'") as caught:
        _, last = read_batches(batches, Sentences())
    assert len(caught) == 1
    assert_close(last.features, FEATURES)


@pytest.mark.parametrize("kind", [Tokens, Attributes, Store, partial(defaultdict, list)])
@pytest.mark.parametrize("is_module", [False, True])
def test_a_batch_keeps_its_class_and_is_not_changed(kind, is_module):
    class Reader(nn.Linear):
        def forward(self, tokens):
            assert (type(tokens), list(tokens)) == (type(batch), ["input_ids", "attention_mask"])
            if kind in (Tokens, Attributes):
                assert tokens.attention_mask is tokens["attention_mask"]
            return pooled(tokens["input_ids"], tokens["attention_mask"]).float()

    batch = kind(input_ids=IDS, attention_mask=MASK.double(), labels=Y)
    encoder = Reader(1, 1) if is_module else lambda tokens: Reader.forward(None, tokens)
    assert_close(features(batch, encoder), FEATURES)
    assert (len(batch), batch["attention_mask"].dtype) == (3, torch.float64)


@pytest.mark.parametrize(
    "encoder",
    [
        lambda ids: TABLE[ids],
        lambda ids: TABLE[ids].flatten(1),
        lambda ids: (TABLE[ids], TABLE[ids[:, 0]]),
        lambda ids: {"last_hidden_state": TABLE[ids]},
    ],
    ids=["tensor", "flattened", "tuple", "dict"],
)
def test_the_advice_for_token_outputs_is_to_pool(encoder):
    with pytest.raises(ValueError, match=r"Pool .* under the attention mask"):
        DDSPLS([0.1]).fit_loader([(IDS[:24, :5], Y[:24]), (IDS[24:], Y[24:])], encoder)


def test_fit_gives_the_same_advice():
    for fit in (DDSPLS([0.1]).fit, DDSPLS([0.1]).partial_fit, PLS(1).fit):
        with pytest.raises(ValueError, match=r"Pool .* under the attention mask"):
            fit(TABLE[IDS], Y)


@pytest.mark.parametrize(
    ("error", "dtype"),
    [
        (RuntimeError("out of memory on device 0"), torch.float64),
        (RuntimeError("CUDA error: device-side assert triggered"), torch.float64),
        (ValueError("The sequence is too long."), torch.float64),
        (RuntimeError("Expected another dtype."), torch.float32),
    ],
)
def test_a_failing_encoder_runs_once(error, dtype):
    calls, network = [], nn.Linear(16, 2, dtype=dtype)

    def encoder(rows):
        calls.append(network)
        raise error

    with pytest.raises(type(error)) as caught:
        DDSPLS([0.1]).fit_loader([(FEATURES, Y)], encoder)
    assert (len(calls), caught.value) == (1, error)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize(
    "layer",
    [
        nn.Linear(16, 2),
        nn.Linear(16, 2, bias=False),
        nn.Conv1d(9, 2, 3),
        nn.Conv1d(9, 2, 3, bias=False),
        nn.Sequential(nn.LayerNorm(16), nn.Linear(16, 2)),
        nn.Sequential(nn.BatchNorm1d(9), nn.Linear(16, 2)),
        nn.PReLU(),
        nn.LSTM(16, 2, batch_first=True),
        nn.TransformerEncoderLayer(16, 2, 4, batch_first=True),
    ],
)
def test_a_function_is_called_again_for_the_precision_of_its_layers(layer, dtype):
    def encoder(rows):
        output = layer(rows)
        return (output[0] if isinstance(output, tuple) else output).mean(1)

    rows = TABLE[IDS].to(dtype)
    assert_close(features((rows, Y), encoder), features((rows.float(), Y), encoder))
