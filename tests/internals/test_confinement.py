"""torch's private names, frames and `gc` are used in `_internals` and nowhere else."""

import ast
import re
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.distributed.algorithms import Joinable
from torch.utils.data import DataLoader

import torch_ddspls

PACKAGE = Path(torch_ddspls.__file__).parent
FRAMES = re.compile(
    r"_getframe|currentframe|get(outer|inner)frames|getgeneratorlocals|(gi|cr|ag|tb)_frame"
    r"|f_(back|locals|globals|code)|__torch_\w+__|__(create_write_items|get_tensor_shard)__"
)
MODULES = re.compile(r"(gc|traceback)(\..*)?|inspect\.(stack|trace)|torch(\.\w+)*\._(?!_)[\w.]+")


def private_names(*objects):
    return {name for item in objects for name in dir(item) if re.match("_[^_]", name)}


OF_MODULES = private_names(nn.Module())
OF_TORCH = OF_MODULES | {"_join_config"}
OF_TORCH |= private_names(
    torch.Tensor, Joinable, nn.parallel.DistributedDataParallel, DataLoader, iter(DataLoader([]))
)


def uses(source, is_module=False):
    """The forbidden names in source code. A class that is no module may have any of its own."""
    tree, found = ast.parse(source), []
    own = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
            own.add(node.attr)
    forbidden = (OF_TORCH - own) | (OF_MODULES if is_module else set())
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and not node.level:
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.Attribute):
            names = [node.attr, ast.unparse(node)]
        elif isinstance(node, ast.FunctionDef):
            names = [node.name]
        elif isinstance(node, ast.keyword):
            names = [node.arg or ""]
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            names = [node.value]
        else:
            continue
        found += [n for n in names if n in forbidden or FRAMES.fullmatch(n) or MODULES.fullmatch(n)]
    return found


def test_no_other_folder_uses_them():
    found = {}
    for path in PACKAGE.rglob("*.py"):
        source = path.read_text("utf-8")
        is_module = bool(re.search(r"^class \w+\(.*(Module|Model)\b", source, re.MULTILINE))
        if "_internals" not in path.parts and (names := uses(source, is_module)):
            found[str(path.relative_to(PACKAGE))] = names
    assert found == {}


@pytest.mark.parametrize(
    "source",
    [
        "import gc",
        "from gc import get_referents",
        "from torch.utils import _pytree",
        "from torch.utils.data.dataloader import _BaseDataLoaderIter",
        "import torch._dynamo",
        "torch._C._are_functorch_transforms_active()",
        "sys._getframe()",
        "inspect.stack()",
        "from inspect import currentframe",
        "getattr(loader, 'gi_frame', None)",
        "loader._index_sampler",
        "wrapper._join_config.enable",
        "tensor._version",
        "self._buffers",
        "vars(self).update(_buffers={})",
        "def _apply(self, fn): ...",
        "def __create_write_items__(self): ...",
    ],
)
def test_the_scan_finds(source):
    assert uses(source, is_module=True)
