"""Networks of the `transformers` library with random weights, which need no download."""

import string

import pytest
import torch

SIZES = {"hidden_size": 16, "num_attention_heads": 2, "vocab_size": 64}
CONFIGURATIONS = {
    "bert": SIZES | {"num_hidden_layers": 6, "intermediate_size": 24},
    "roberta": SIZES | {"num_hidden_layers": 2, "intermediate_size": 24},
    "gpt2": SIZES | {"num_hidden_layers": 2, "bos_token_id": 1, "eos_token_id": 1},
    "qwen3": SIZES | {"num_hidden_layers": 1, "intermediate_size": 24, "num_key_value_heads": 2},
    "squeezebert": SIZES | {"num_hidden_layers": 1, "intermediate_size": 24, "embedding_size": 16},
    "dinov2": SIZES | {"num_hidden_layers": 6, "image_size": 56, "patch_size": 14},
    "resnet": {"embedding_size": 8, "hidden_sizes": [12, 16], "depths": [1, 1]},
    "convnext": {"hidden_sizes": [8, 12], "depths": [1, 1], "num_stages": 2},
}


def network(kind, task="AutoModel"):
    transformers = pytest.importorskip("transformers")
    configuration = transformers.AutoConfig.for_model(kind, **CONFIGURATIONS[kind])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return getattr(transformers, task).from_config(configuration).eval()


def tokenizer():
    """One that has a token for each letter."""
    letters = [*string.ascii_lowercase, *(f"##{letter}" for letter in string.ascii_lowercase)]
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *letters]
    vocabulary = {word: number for number, word in enumerate(words)}
    return pytest.importorskip("transformers").BertTokenizer(vocabulary)
