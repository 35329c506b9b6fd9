"""What importing, fitting and predicting do to torch, and need of it, in a fresh process."""

import subprocess
import sys
from pathlib import Path

USE = """
import torch_ddspls
X, Y = torch_ddspls.datasets.make_latent(30, 120, random_state=0)
network = torch.nn.Sequential(torch_ddspls.DDSPLS(n_bootstrap=5, random_state=0).fit(X, Y))
assert network.double().eval()(X).shape == network[0].predict(X).shape == Y.shape
assert list(network.buffers()) and network.state_dict()
assert torch_ddspls.functional.fit_pls(X, Y, 1).predict(X).shape == Y.shape
"""
HOOKS = """
import torch
from torch.optim.optimizer import _global_optimizer_post_hooks, _global_optimizer_pre_hooks

def hooks():
    tables = [v for k, v in vars(torch.nn.modules.module).items() if k.startswith("_global_")]
    tables += [_global_optimizer_pre_hooks, _global_optimizer_post_hooks]
    return sum(len(table) for table in tables if isinstance(table, dict))

methods = dict(vars(torch.nn.Module)), dict(vars(torch.nn.parallel.DistributedDataParallel))
{use}
assert methods == (vars(torch.nn.Module), vars(torch.nn.parallel.DistributedDataParallel))
print(hooks())
torch.nn.modules.module.register_module_module_registration_hook(print)
print(hooks())
"""
WITHOUT_NAMES = """
import torch
del torch.utils._pytree.register_pytree_node
del torch._C._disabled_torch_function_impl
del torch.utils.data.dataloader._BaseDataLoaderIter
{use}
"""


def run(code):
    command = [sys.executable, "-c", code.format(use=USE)]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


def test_no_hook_is_installed():
    assert run(HOOKS).stdout.split() == ["0", "1"]  # the second shows that one would be counted


def test_the_import_needs_no_private_name_and_looks_up_only_that_of_pytrees():
    messages = run(WITHOUT_NAMES).stderr
    assert messages.count("cannot find") == 1
    assert "register_pytree_node, so a fit cannot pass into or out of torch.func" in messages
