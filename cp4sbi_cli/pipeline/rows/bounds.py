"""The prior's bounds as the user states them, for a posterior that does not know its own."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.posteriors.drawing import Drawn
from cp4sbi_cli.posteriors.prior import box_prior
from cp4sbi_cli.posteriors.protocol import Posterior, Prior
from cp4sbi_cli.posteriors.stored import stored_draws
from cp4sbi_cli.scores.targets import find_columns

Ends: TypeAlias = tuple[float | None, float | None]
# "sigma=0:,f=0:1" or ":,0:1"; or the same as {"sigma": (0, None)} or [(None, None), (0, 1)].
Bounds: TypeAlias = str | Mapping[str, Ends] | Sequence[Ends] | Array

_HOW = "Give LOW:HIGH for every parameter, or NAME=LOW:HIGH for some, as in sigma=0:,f=0:1."
# A row is flagged unless one in this many of the draws that it needs lies inside.
_REPEATS = 10


def settle_bounds(
    bounds: Bounds | None, names: Sequence[str], posterior: Posterior | None
) -> tuple[Ends, ...] | None:
    """The ends of each of the posterior's parameters, None where one is open.

    >>> settle_bounds("b=0:", ["a", "b"], None)
    ((None, None), (0.0, None))
    """
    if bounds is None:
        return None
    if posterior is not None and posterior.info.prior is not None:
        raise InputError("--bounds is for a posterior without a prior; this one has its own.")
    try:
        entries = [(name, _ends(pair)) for name, pair in _entries(bounds)]
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"--bounds is {str(bounds)[:60]!r}. {_HOW}") from None
    named = [name for name, _ in entries if name is not None]
    if len(named) not in (0, len(entries)) or (not named and len(entries) != len(names)):
        known = ", ".join(names[:20])
        raise InputError(f"--bounds does not match the parameters, which are {known}. {_HOW}")
    columns = find_columns(named, names, "--bounds") if named else range(len(names))
    ends: list[Ends] = [(None, None)] * len(names)
    for column, (_, (low, high)) in zip(columns, entries, strict=True):
        if not low < high:
            raise InputError(f"--bounds: {names[column]} runs from {low:g} to {high:g}. {_HOW}")
        ends[column] = (low if low > -math.inf else None, high if high < math.inf else None)
    return tuple(ends) if set(ends) != {(None, None)} else None


def stated_prior(bounds: tuple[Ends, ...] | None, posterior: Posterior | None) -> Prior | None:
    """The box of these bounds; without any, the posterior's own prior."""
    if bounds is None:
        return posterior.info.prior if posterior else None
    return box_prior([_ends(pair) for pair in bounds], "--bounds")


def stored_inside(
    draws: Array,
    log_prob: Array | None,
    prior: Prior | None,
    counts: tuple[int, int],
    rng: np.random.Generator | None,
) -> Drawn:
    """`stored_draws` for (n, n_fit), of those that the prior allows, as a sampler's are rejected.

    No more can be drawn, so if too few are left each is used several times.
    """
    inside = np.arange(len(draws)) if prior is None else np.flatnonzero(prior.contains(draws))
    if len(inside) == len(draws):
        return stored_draws(draws, log_prob, *counts, rng)
    n, log_acceptance = counts[0], math.log(max(len(inside), 1) / len(draws))
    if len(inside) < max(n // _REPEATS, 2):
        return Drawn(draws[inside], None, log_acceptance, flagged=True)
    inside = np.repeat(inside, math.ceil(n / len(inside)))
    log_prob = None if log_prob is None else log_prob[inside] - log_acceptance
    drawn = stored_draws(draws[inside], log_prob, *counts, rng)
    return replace(drawn, log_acceptance=log_acceptance)


def _entries(bounds: Bounds) -> list[tuple[str | None, Any]]:
    if isinstance(bounds, Mapping):
        return [(str(name), pair) for name, pair in bounds.items()]
    if not isinstance(bounds, str):
        return [(None, pair) for pair in bounds]
    parts = (text.rpartition("=") for text in re.split(r"\s*,\s*", bounds.strip()))
    return [
        (name or None, [end.strip() or None for end in pair.split(":")]) for name, _, pair in parts
    ]


def _ends(pair: Any) -> tuple[float, float]:
    low, high = pair
    return -math.inf if low is None else float(low), math.inf if high is None else float(high)
