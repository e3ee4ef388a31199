"""A prior as Python users hold one: a torch distribution, a frozen SciPy one, or a list of them."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError

_KINDS = "a torch distribution, a frozen SciPy one, a list of either"


def draw_prior(prior: Any, n: int, rng: np.random.Generator) -> Any:
    """(n, d), as a tensor or an array."""
    if isinstance(prior, list | tuple) and prior:
        parts = [draw_prior(part, n, rng) for part in prior]
        tensors = all(hasattr(part, "detach") for part in parts)
        return sys.modules["torch"].hstack(parts) if tensors else np.hstack(parts)
    if hasattr(prior, "sample"):
        theta = prior.sample((n,))
    elif hasattr(prior, "rvs"):
        theta = prior.rvs(size=n, random_state=rng)
    elif callable(prior):
        theta = np.asarray(prior(n, rng))
    else:
        raise InputError(
            f"The prior must be {_KINDS}, or a function (n, rng) → (n, d), not "
            f"{type(prior).__name__}."
        )
    if tuple(theta.shape[:1]) != (n,):
        raise InputError(f"Asked for {n:,} rows, the prior gave shape {tuple(theta.shape)}.")
    return theta.reshape(n, -1)


def has_density(prior: Any) -> bool:
    return all(hasattr(part, "log_prob") or hasattr(part, "logpdf") for part in _parts(prior))


def log_density_of(prior: Any) -> Callable[[Array], Array]:
    """(n, d) → (n,); −inf outside the prior."""
    if not has_density(prior):
        raise InputError(f"The prior must have a density: give {_KINDS}.")
    return partial(_log_density, _parts(prior))


def _parts(prior: Any) -> list[Any]:
    return list(prior) if isinstance(prior, list | tuple) and prior else [prior]


def _log_density(parts: list[Any], theta: Array) -> Array:
    widths = [_width(part) for part in parts]
    if sum(widths) != theta.shape[1]:
        raise InputError(f"The prior has {sum(widths)} parameters, not {theta.shape[1]}.")
    total = np.zeros(len(theta))
    for part, columns in zip(parts, np.split(theta, np.cumsum(widths)[:-1], axis=1), strict=True):
        values = part.logpdf(columns) if hasattr(part, "logpdf") else _by_torch(part, columns)
        total += np.reshape(values, (len(theta), -1)).sum(axis=1)
    return total


def _width(part: Any) -> int:
    if hasattr(part, "logpdf"):
        return int(np.size(part.rvs(random_state=0)))
    return int(part.batch_shape.numel() * part.event_shape.numel())


def _by_torch(prior: Any, theta: Array) -> Array:
    """Outside the support, torch raises an error or gives a number that means nothing."""
    torch = sys.modules["torch"]
    points, values = torch.as_tensor(theta, dtype=torch.float32), np.full(len(theta), -np.inf)
    try:
        inside = prior.support.check(points).reshape(len(theta), -1).all(dim=1)
    except (AttributeError, NotImplementedError):
        inside = torch.ones(len(theta), dtype=torch.bool)
    if count := int(inside.sum()):
        found = prior.log_prob(points[inside]).detach().reshape(count, -1)
        values[inside.numpy()] = found.sum(dim=1).numpy()
    return values
