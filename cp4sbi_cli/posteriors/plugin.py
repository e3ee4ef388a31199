"""The user's own posterior, named on the command line as `file.py:name` or `module:name`."""

import hashlib
import importlib
import inspect
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.posteriors.prior import BoxPrior, box_prior
from cp4sbi_cli.posteriors.protocol import SAMPLER, Density, PosteriorInfo


def is_plugin(spec: object) -> bool:
    """Whether a command-line value names Python code rather than a data file."""
    return (
        isinstance(spec, str)
        and re.fullmatch(r"(.+\.py|[\w.]+):[^\W\d]\w*", spec) is not None
        and not Path(spec).exists()
    )


def import_source(spec: str) -> ModuleType:
    """Import a module by name, or a .py file with its neighbours importable."""
    if spec.endswith(".py") and not Path(spec).is_file():
        raise InputError(f"{spec}: no such file.")
    folder = Path(spec).resolve().parent if spec.endswith(".py") else Path.cwd()
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        return _import_file(Path(spec)) if spec.endswith(".py") else importlib.import_module(spec)
    except Exception as error:
        raise InputError(f"{spec} failed to import: {type(error).__name__}: {error}") from error


def _import_file(path: Path) -> ModuleType:
    path = path.resolve()
    # Pickles refer to the file by its stem; a stem that is taken must not be replaced.
    name = path.stem
    if name in sys.modules and getattr(sys.modules[name], "__file__", None) != str(path):
        name += "_" + hashlib.sha256(bytes(path)).hexdigest()[:8]
    source = path.read_bytes()
    if getattr(sys.modules.get(name), "_cp4sbi_source", None) == source:
        return sys.modules[name]
    module = ModuleType(name)
    module.__file__ = str(path)
    sys.modules[name] = module
    # Compiled from the text that is fingerprinted: cached bytecode can be stale.
    exec(compile(source, path, "exec"), module.__dict__)
    module.__dict__["_cp4sbi_source"] = source
    return module


class UserCode:
    """A callable of the user's. It travels to workers as its name, and is imported there."""

    def __init__(self, spec: str) -> None:
        source, name = spec.rsplit(":", 1)
        module = import_source(source)
        if not callable(getattr(module, name, None)):
            raise InputError(f"{source} defines no function named {name}.")
        self.spec = spec
        self.function: Callable[..., Any] = getattr(module, name)
        self._portable_spec = f"{module.__file__}:{name}" if source.endswith(".py") else spec
        text = Path(module.__file__).read_bytes() if module.__file__ else source.encode()
        self.fingerprint = hashlib.sha256(text + name.encode()).hexdigest()[:32]

    def __reduce__(self) -> tuple[Any, ...]:
        return _same_code, (self._portable_spec, self.fingerprint)


def _same_code(spec: str, fingerprint: str) -> UserCode:
    code = UserCode(spec)
    if code.fingerprint != fingerprint:
        raise InputError(f"{spec} differs on a worker from the file that the run started with.")
    return code


def call_user(label: str, shape: tuple[int | None, ...], function: Any, *args: Any) -> Array:
    """Call the user's code and check its answer; None in `shape` is any length."""
    # Copies, so that code which changes its arguments cannot change our rows.
    args = tuple(a.copy() if isinstance(a, np.ndarray) else a for a in args)
    try:
        # Regions are searched far outside the draws, where a logarithm may well be undefined.
        with np.errstate(all="ignore"):
            result = np.array(function(*args), dtype=np.float64)
    except Exception as error:
        raise InputError(f"{label} raised {type(error).__name__}: {error}") from error
    if result.ndim == 1 and len(shape) == 2:
        result = result[:, None]
    if len(shape) == 1 and result.shape in ((), (shape[0], 1)):
        result = result.reshape(-1)
    if result.ndim != len(shape) or result.shape[0] != shape[0]:
        wanted = ", ".join("d" if size is None else str(size) for size in shape)
        raise InputError(f"{label} returned shape {result.shape}; it must return ({wanted}).")
    return result


class PluginPosterior:
    """An object with `sample(x, n, rng)` and optionally `log_prob` and `prior_log_prob`."""

    def __init__(self, source: UserCode | Any, sampler: int = SAMPLER) -> None:
        self._source = source
        if isinstance(source, UserCode):
            self.label, identity = source.spec, source.fingerprint
            try:
                self.model = source.function()
            except Exception as error:
                raise InputError(f"{self.label} raised {type(error).__name__}: {error}") from error
        else:
            self.model, self.label = source, type(source).__qualname__
            if not _can_sample(source):
                raise InputError(
                    f"The posterior is of type {self.label}. Give an sbi posterior (the result of "
                    "build_posterior()), the path of a saved or packed one, 'file.py:name', or an "
                    "object with sample(x, n, rng). Stored draws go in the input, as 'draws'."
                )
            identity = hashlib.sha256(self.label.encode()).hexdigest()[:32]
        if not _can_sample(self.model):
            raise InputError(f"{self.label} must give an object with sample(x, n, rng).")
        density: Density = "none"
        if callable(getattr(self.model, "log_prob", None)):
            density = "normalised" if getattr(self.model, "normalised", True) else "unnormalised"
        self.info = PosteriorInfo("plugin", identity, density, x_dtype="float64")
        if callable(getattr(self.model, "prior_log_prob", None)):
            self.info = replace(self.info, prior_log_prob=self._prior_log_prob)
        if getattr(self.model, "prior_bounds", None) is not None:
            box = box_prior(self.model.prior_bounds, f"{self.label}: prior_bounds")
            if _moves_in_float32(box):
                self.info = replace(self.info, sampler=sampler)
                box = replace(box, dtype="float32") if sampler == 1 else box
            self.info = replace(self.info, dim=len(box.low), prior=box)

    def given(self, x: Array) -> "_PluginRow":
        return _PluginRow(self, x.astype(np.float64))

    def _prior_log_prob(self, theta: Array) -> Array:
        label = f"{self.label}: prior_log_prob"
        return call_user(label, (len(theta),), self.model.prior_log_prob, theta)

    def __reduce__(self) -> tuple[Any, ...]:
        return PluginPosterior, (self._source, self.info.sampler)


def _can_sample(model: Any) -> bool:
    """Distributions and data frames have a `sample` too, which takes other arguments."""
    try:
        inspect.signature(model.sample).bind("x", "n", "rng")
    except (AttributeError, TypeError):
        return False
    except ValueError:  # compiled code need not declare its arguments
        pass
    return not hasattr(type(model), "__array__")


def _moves_in_float32(box: BoxPrior) -> bool:
    """Whether float32 blurs an end by a share of the box that a run could notice."""
    ends = np.abs([box.low, box.high])
    widths = np.where(np.isfinite(box.high - box.low), box.high - box.low, 1)
    single = np.finfo(np.float32)
    blur = np.where(ends < single.max, np.maximum(single.eps * ends, single.tiny), np.inf)
    return bool((np.isfinite(ends) & (blur > 1e-5 * widths)).any())


@dataclass(frozen=True)
class _PluginRow:
    posterior: PluginPosterior
    x: Array
    embedding: None = None

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array | None]:
        label = f"{self.posterior.label}: sample"
        theta = call_user(label, (n, None), self.posterior.model.sample, self.x, n, rng)
        if self.posterior.info.dim not in (None, theta.shape[1]):
            raise InputError(f"{label} drew {theta.shape[1]} parameters, unlike prior_bounds.")
        if not np.isfinite(theta).all():
            raise InputError(f"{label} returned NaN or an infinite draw.")
        if self.posterior.info.density == "none":
            return theta, None
        log_prob = self.log_prob(theta)
        if not np.isfinite(log_prob).all():
            owner = self.posterior.label
            raise InputError(f"{owner}: log_prob returned NaN or −inf at one of its own draws.")
        return theta, log_prob

    def log_prob(self, theta: Array) -> Array:
        label = f"{self.posterior.label}: log_prob"
        values = call_user(label, (len(theta),), self.posterior.model.log_prob, theta, self.x)
        if np.isposinf(values).any():
            raise InputError(f"{label} returned +inf. A density must be finite.")
        return values
