"""A hash of the priors and potentials that the weights and the prior's box do not describe.

It covers their values, and the code that is the user's own. It leaves out what using them changes:
caches, devices and the last x. Any process thus gets the same hash, which pickles cannot give.
"""

import dis
import sys
from collections.abc import Iterator, Mapping
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.distributions.utils import lazy_property

from cp4sbi_cli.posteriors.model import Model
from cp4sbi_cli.posteriors.recipe import Recipe
from cp4sbi_cli.posteriors.sbi.pickles import LIBRARIES
from cp4sbi_cli.posteriors.sbi.reading.digest import digest
from cp4sbi_cli.posteriors.sbi.running.potential import is_plain
from cp4sbi_cli.storage.provenance import fingerprint

_TRANSIENT = {
    *("_x_o", "_x_is_iid", "_x_from_potential", "_map", "_mcmc_init_params", "_posterior_sampler"),
    *("acceptance_rate", "_acceptance_key", "_leakage_cache", "_leakage_density_correction_factor"),
    *("_validate_args", "_cached_x_y", "_inv", "device", "_device", "global_prior_device"),
    *(vars(nn.Module()).keys() - {"_parameters", "_buffers", "_modules"}),
}
_GENERATORS = ("numpy.random", "random")
# A call compiles to these or not, depending on whether its module was imported in the same cell.
_INCIDENTAL = ("PUSH_NULL", "EXTENDED_ARG", "NOP")


def identity(model: Model) -> str | None:
    """None where the model's arrays and settings say all that there is."""
    potentials = _potentials(model.recipe)
    rest = [pair for pair in potentials if not is_plain(*pair)]
    if model.prior and model.prior.live is not None:
        rest.append(model.prior.live)
    return _Hasher()(rest) if rest else None


def _potentials(recipe: Recipe) -> Iterator[Any]:
    if recipe.builder == "sbi-potential":
        yield recipe.live
    for member in recipe.members:
        yield from _potentials(member)


class _Hasher:
    def __init__(self) -> None:
        # Each value is kept, lest another take its id.
        self._seen: dict[int, tuple[Any, str]] = {}

    def __call__(self, value: Any) -> str:
        if value is None or isinstance(value, int | float | complex | str | bytes):
            return repr(value.item() if isinstance(value, np.generic) else value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            self._seen[id(value)] = value, fingerprint({}, [*map(self, self._parts(value))])
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, torch.Tensor):
            flat = value.detach().cpu().to_dense().contiguous().reshape(-1).clone()
            return [*value.shape, fingerprint({str(value.dtype): flat.view(torch.uint8).numpy()})]
        if isinstance(value, np.ndarray | np.generic):
            numeric = value.dtype.kind in "biufc"
            return [fingerprint({"": np.asarray(value)}) if numeric else value.tolist()]
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, set | frozenset):
            return sorted(map(self, value))
        if isinstance(value, Mapping):
            return sorted(value.items(), key=lambda item: self(item[0]))
        if isinstance(value, ModuleType):
            return [value.__name__]
        if isinstance(value, type):
            return _class_parts(value)
        if isinstance(value, FunctionType):
            return _function_parts(value)
        if isinstance(value, CodeType):
            return _code_parts(value)
        if isinstance(value, nn.Module) and all(_is_library(type(m)) for m in value.modules()):
            return [digest(value)]
        return [type(value), *_state(value)]


def _is_library(named: Any) -> bool:
    """Whether a class or function is installed code, which its name identifies."""
    package = (named.__module__ or "builtins").partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = "-packages" in file and package != "__main__"
    return installed or package in LIBRARIES or package in sys.stdlib_module_names


def _class_parts(cls: type) -> list[Any]:
    if _is_library(cls):
        return [cls.__name__]
    members = {
        name: getattr(member, "fget", getattr(member, "__func__", getattr(member, "func", member)))
        for name, member in vars(cls).items()
        if name == "__call__" or not name.startswith(("__", "_abc_"))
    }
    # What a network's class holds beside its methods is bookkeeping.
    kept = {n: m for n, m in members.items() if callable(m) or not issubclass(cls, nn.Module)}
    return [cls.__name__, cls.__bases__, kept]


def _function_parts(function: FunctionType) -> list[Any]:
    code = function.__code__
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    closure = {name: _contents(cell) for name, cell in cells if name not in _TRANSIENT}
    if _is_library(function):
        return [function.__qualname__, closure]
    steps = list(_instructions(code))
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    read -= {step.argval for step in steps if step.opname == "STORE_GLOBAL"}
    used = {name: value for name, value in function.__globals__.items() if name in read}
    return [code, closure, used, function.__defaults__, function.__kwdefaults__]


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # never assigned
        return None


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    for step in dis.get_instructions(code):
        yield step
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)


def _code_parts(code: CodeType) -> list[Any]:
    return [
        (step.opname.replace("METHOD", "ATTR"), None if step.opcode in dis.hasjrel else step.argval)
        for step in dis.get_instructions(code)
        if step.opname not in _INCIDENTAL
    ]


def _state(value: Any) -> list[Any]:
    """What pickle would keep of an object, less what is transient."""
    if type(value).__module__.startswith(_GENERATORS) or isinstance(value, torch.Generator):
        return []
    try:
        reduced: str | tuple[Any, ...] = value.__reduce_ex__(4)
    except Exception:  # an open file or a lock, among a function's globals
        return []
    if isinstance(reduced, str):
        return [reduced]
    _, arguments, state, *items = [*reduced, None]
    if isinstance(state, dict):
        state = {name: state[name] for name in _lasting(type(value), list(state))}
    return [arguments, state, *(list(rest or ()) for rest in items[:2])]


def _lasting(cls: type, names: list[str]) -> Iterator[str]:
    # A distribution sets its shape last: a lazy attribute before that was one of its arguments.
    given = names.index("_batch_shape") if "_batch_shape" in names else 0
    for index, name in enumerate(names):
        lazy = isinstance(getattr(cls, str(name), None), lazy_property | cached_property)
        if name not in _TRANSIENT and not (lazy and index >= given):
            yield name
