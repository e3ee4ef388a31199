"""The volume of a region in any dimension, and the search that finds it.

Most regions need only importance sampling, from a dome around the draws or else from a mixture that
is fitted to the region. A proposal is then tried against every point that is known to be inside.
If both fail, walkers map each island, and measure what a further proposal leaves out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.dome import Dome
from cp4sbi_cli.regions.estimate import EMPTY, UNKNOWN, Volume, from_clouds, from_draws
from cp4sbi_cli.regions.islands import find_islands
from cp4sbi_cli.regions.proposal import (
    Cloud,
    Proposal,
    find_proposal,
    guarded,
    plain_proposal,
    spread_uniforms,
)
from cp4sbi_cli.regions.shapes import closed_form, supported_share
from cp4sbi_cli.regions.view import View
from cp4sbi_cli.regions.walkers import Walkers

_MOST_POINTS, _MOST_KEPT = 2**17, 20_000
_SUPPORT_POINTS = 2**14
# Independent sets per cloud. Fewer and longer ones are more even, but state a noisier error.
SETS, _DOME_SETS = 12, 32
# Weights have a heavy tail if the largest is this many times that of a typical part of the region.
_HEAVY = 10.0
# A proposal is poor if it leaves this many times the error that is aimed for.
_ROUGH = 2.5
_MOST_ISLANDS, _MOST_SORTED = 200, 1_500
# More islands than were seen are likely if this share of the draws have one to themselves.
_LONELY = 0.02
_ATTEMPTS, _SPREADING_ROUNDS, _CHECKERS, _CHECKING_ROUNDS = 3, 3, 1_000, 6
# The shares of a region that a proposal should reach, and must.
_WELL_COVERED, _COVERED = 0.9, 0.6


@dataclass(frozen=True)
class Survey:
    """What measuring a region leaves behind. Closed forms leave no points."""

    volume: Volume
    proposal: Proposal | None = None
    clouds: tuple[Cloud, ...] = ()
    trusted: bool = False  # nothing hints at a part that the proposal seldom reaches
    walkers: Walkers | None = None
    covered: float = 1.0  # the share of the region that the proposal reaches
    complete: bool = True  # False: the region may have parts that were not found
    missed: bool = False  # the calibration rows show that it has

    def points(self, view: View, cutoff: float) -> Array:
        """(·, k) from all over the region."""
        found = [cloud.inside(cutoff) for cloud in self.clouds]
        step = sum(map(len, found)) // _MOST_KEPT + 1
        walked = [] if self.walkers is None else [*self.walkers.points, self.walkers.tips]
        return np.concatenate([*(own[::step] for own in found), *walked, view.known_inside(cutoff)])


def default_precision(dim: int) -> float:
    """The relative standard error that is aimed for."""
    return 0.005 if dim <= 2 else 0.02


def volumes(
    view: View,
    cutoffs: Sequence[float] | Array,
    rng: np.random.Generator,
    precision: float | None = None,
) -> list[Volume]:
    """The volume of {θ : s(θ) ≤ t} within the support, for each cutoff t."""
    return [found.volume for found in survey(view, cutoffs, rng, precision)]


def survey(
    view: View,
    cutoffs: Sequence[float] | Array,
    rng: np.random.Generator,
    precision: float | None = None,
) -> list[Survey]:
    """Largest region first: its points cover the smaller ones, and often suffice for them."""
    precision = precision or default_precision(view.dim)
    found: dict[float, Survey] = {}
    last: Survey | None = None
    for cutoff in sorted({float(t) for t in cutoffs if not math.isnan(t)}, reverse=True):
        if (known := _without_search(view, cutoff, rng)) is not None:
            found[cutoff] = Survey(known)
            continue
        last = _reused(last, cutoff, precision) or _search(view, cutoff, rng, precision)
        missed = view.misses_shown(cutoff, partial(last.points, view, cutoff))
        found[cutoff] = Survey(UNKNOWN, complete=False, missed=True) if missed else last
    return [found.get(float(cutoff), Survey(UNKNOWN)) for cutoff in cutoffs]


def _without_search(view: View, cutoff: float, rng: np.random.Generator) -> Volume | None:
    if view.discrete.any():
        return UNKNOWN
    if cutoff == math.inf:
        return _support(view, rng)
    if view.seen.function is None:
        return from_draws(view, cutoff)
    if (exact := closed_form(view, cutoff)) is not None:
        return Volume(exact.log_volume, 0.0)
    return UNKNOWN if view.dim > limits.SEARCH_DIMENSIONS else None


def _support(view: View, rng: np.random.Generator) -> Volume:
    if not view.bounded:
        return Volume(math.inf, 0.0)
    n = _SUPPORT_POINTS
    if not (share := supported_share(view, view.low, view.high, n, rng)):
        return UNKNOWN
    box = float(np.log(view.high - view.low).sum())
    return Volume(box + math.log(share), math.sqrt((1 - share) / (share * n)))


def _reused(larger: Survey | None, cutoff: float, precision: float) -> Survey | None:
    if larger is None or larger.proposal is None or not larger.complete:
        return None
    smaller = Survey(from_clouds(larger.clouds, cutoff), larger.proposal, larger.clouds)
    precise = smaller.volume.relative_error <= 1.5 * precision
    return smaller if precise and _reaches_all(larger.proposal, larger.clouds, cutoff) else None


def _search(view: View, cutoff: float, rng: np.random.Generator, precision: float) -> Survey:
    if plain := plain_proposal(view, cutoff):
        first = _sample(plain, cutoff, rng, precision, wary=True)
        if first.trusted and 0 < first.volume.relative_error <= precision:
            return first
    proposal = find_proposal(view, cutoff, rng)
    # A density's regions have an end, however slowly the search finds it.
    if not (proposal.settled or view.is_density):
        return Survey(UNKNOWN, complete=False)
    first = _sample(proposal, cutoff, rng, precision, wary=True)
    rough = first.volume.relative_error > _ROUGH * precision
    if proposal.settled and not rough and first.trusted:
        return first
    found = _walk(view, cutoff, first.points(view, cutoff), rng, precision)
    return found if found.complete else replace(found, volume=from_draws(view, cutoff))


def _sample(
    proposal: Proposal, cutoff: float, rng: np.random.Generator, precision: float, wary: bool
) -> Survey:
    """Importance sampling. If `wary`, it ends as soon as the proposal is seen to be too narrow."""
    k = proposal.view.dim
    clouds: tuple[Cloud, ...] = ()
    # Enough at once that stopping on a luckily small standard error does no harm.
    sets, size, used = SETS, 512 if precision < 0.03 else 64, 0
    most = _MOST_POINTS * min(default_precision(k) / precision, 1) ** 2 * min(20 / k, 1)
    if isinstance(proposal.shape, Dome):
        # If it needs many more than this, a mixture will do better.
        most /= 8
        # In the plane, the points that it could save are those that meet small islands by chance.
        sets, size = (_DOME_SETS, 28) if k > 2 else (sets, size)
    while True:
        clouds += (proposal.cloud(spread_uniforms(sets, size, k, rng), cutoff),)
        used += sets * size
        volume = from_clouds(clouds, cutoff)
        if volume.log == -math.inf and (len(clouds) > 2 or used >= most):
            volume = EMPTY
        trusted = wary and _reaches_all(proposal, clouds, cutoff)
        found = Survey(volume, proposal, clouds, trusted)
        if volume.relative_error <= precision or used >= most:
            return found
        hopeless = _ROUGH * precision < volume.relative_error * math.sqrt(used / most) < math.inf
        if wary and (hopeless or not trusted):
            return found
        growth = min(max((volume.relative_error / precision) ** 2 - 1, 0.4), 1.0)
        size = math.ceil(growth * used / sets)


def _reaches_all(proposal: Proposal, clouds: Sequence[Cloud], cutoff: float) -> bool:
    """Whether neither the weights nor any known point hint at a part that is seldom proposed."""
    known = proposal.view.known_inside(cutoff)
    logs = np.concatenate([cloud.logs(cutoff) for cloud in clouds])
    if (top := logs.max()) == -np.inf:
        return not len(known)
    weights = np.exp(logs[logs > -np.inf] - top)
    total, precision = weights.sum(), default_precision(known.shape[1])
    heavy = total > _HEAVY * (weights @ weights) and total < 5 / precision
    # Had it been proposed, such a point would have moved the estimate by several errors.
    telling = top + math.log(max(3 * precision * total, 10))
    return not heavy and not (proposal.log_weights(known) > telling).any()


def _walk(
    view: View, cutoff: float, inside: Array, rng: np.random.Generator, precision: float
) -> Survey:
    """Fit a proposal to walkers on every island, and divide by the share that it reaches."""
    islands, unseen = _islands(view, cutoff, inside, rng)
    if unseen > _LONELY:
        return Survey(UNKNOWN, complete=False)
    walkers = Walkers.on(view, cutoff, islands, rng)
    for _ in range(_ATTEMPTS):
        walkers = walkers.spread(_SPREADING_ROUNDS, rng)
        proposal = Proposal(view, guarded(walkers.mixture()), 0.0)
        found = _sample(proposal, cutoff, rng, precision, wary=False)
        if found.volume.log == -math.inf:
            break
        found = _corrected(found, walkers, rng)
        if found.covered >= _WELL_COVERED:
            break
    if found.volume.log == -math.inf or found.covered < _COVERED:
        return Survey(UNKNOWN, complete=False)
    error = math.hypot(found.volume.relative_error, unseen)
    return replace(found, volume=Volume(found.volume.log, error))


def _islands(
    view: View, cutoff: float, inside: Array, rng: np.random.Generator
) -> tuple[list[Array], float]:
    """Each island's points, and the share of the region on islands that hold none (Good–Turing)."""
    draws = rng.permutation(np.unique(view.draws_inside(cutoff), axis=0))[:_MOST_SORTED]
    others = rng.permutation(inside)[: _MOST_SORTED // 3]
    found = rng.permutation(view.found_inside(cutoff))[: _MOST_SORTED // 3]
    points = np.concatenate([draws, found, others])
    if not len(points):
        return [], 1.0
    groups, left = find_islands(view.score, points, view.score(points), cutoff, _MOST_ISLANDS)
    lonely = sum((group < len(draws)).sum() == 1 for group in groups)
    unseen = lonely / max(len(draws), 1 / _LONELY) if lonely > 1 else 0.0
    return [points[group] for group in groups], 1.0 if len(left) else unseen


def _corrected(found: Survey, walkers: Walkers, rng: np.random.Generator) -> Survey:
    """V = the volume where weights are moderate / the share of uniform points that lie there."""
    assert found.proposal is not None
    cutoff = walkers.cutoff
    logs = np.concatenate([cloud.logs(cutoff) for cloud in found.clouds])
    weights = np.exp(logs - logs.max())
    ceiling = float(np.sort(logs[logs > -np.inf])[-10:][0])
    chosen = rng.choice(len(logs), _CHECKERS, p=weights / weights.sum())
    points = np.concatenate([cloud.points for cloud in found.clouds])[chosen]
    homes, reached = walkers.homes(points), []
    for _ in range(_CHECKING_ROUNDS):
        points = walkers.walk(points, homes, rng)
        reached.append(found.proposal.log_weights(points) <= ceiling)
    half = _CHECKING_ROUNDS // 2
    late = np.mean(reached[half:], axis=0)
    share = max(float(late.mean()), 1 / _CHECKERS)
    # Walkers that are still leaving that part have further to go, and the rest is hard to walk.
    drift = max(float(np.mean(reached[half // 2 : half])) - share, 0.0)
    doubt = math.hypot(late.std() / math.sqrt(_CHECKERS), 2 * drift, (1 - share) / 5) / share
    part = from_clouds(found.clouds, cutoff, ceiling)
    volume = Volume(part.log - math.log(share), math.hypot(part.relative_error, doubt))
    return replace(found, volume=volume, walkers=walkers, covered=share)
