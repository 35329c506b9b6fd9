"""A torch or a Python of the future, which works but lacks one name."""

import inspect
import pkgutil
from types import CodeType


def _renamed(code, old):
    def change(value):
        if isinstance(value, CodeType):
            return _renamed(value, old)
        return f"{old}2" if isinstance(value, str) and value == old else value

    names, constants = (tuple(map(change, part)) for part in (code.co_names, code.co_consts))
    return code.replace(co_names=names, co_consts=constants)


def _functions(value, outer=()):
    """A function and those that it wraps, as `torch.compile` leaves `nn.Module.__init__`."""
    if inspect.isfunction(value) and value not in outer:
        yield value
        for inner in inspect.getclosurevars(value).nonlocals.values():
            yield from _functions(inner, (*outer, value))


def rename(patch, old, *owners):
    """Give `old` another name in these classes and modules, and in the code of their functions."""
    for owner in owners:
        for key, value in list(vars(owner).items()):
            for function in _functions(getattr(value, "fget", getattr(value, "__func__", value))):
                patch.setattr(function, "__code__", _renamed(function.__code__, old))
            if key == old:
                patch.setattr(owner, f"{old}2", value, raising=False)
                patch.delattr(owner, old)


def hide(patch, name):
    """Make a dotted name unresolvable. It stays for Python and torch, which need it themselves."""
    resolve = pkgutil.resolve_name
    patch.setattr(pkgutil, "resolve_name", lambda n: resolve(f"{n}2" if n == name else n))
