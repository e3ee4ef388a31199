"""The reach of a region some of whose columns take separate values."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.regions.estimate import DRAWS_BEYOND
from cp4sbi_cli.regions.extent import push_outwards
from cp4sbi_cli.regions.view import View

_MOST_VALUES, _MOST_STEPS = 100_000, 1_000


def discrete_points(view: View, cutoff: float) -> Array | None:
    """(·, k) points inside that reach as far as the region does; for k = 1, all its values.

    None if that cannot be known.
    """
    inside = view.known_inside(cutoff)
    if not len(inside):
        return None
    if view.seen.function is None:
        # A value that was never drawn is rarer than those that were drawn and left out.
        beyond = (view.seen.draw_scores > cutoff).sum()
        return inside if view.dim == 1 and beyond >= DRAWS_BEYOND else None
    if (steps := _steps(view)) is None:
        return None
    try:
        points = inside if view.dim == 1 else _pushed(view, cutoff, inside, steps)
        return _filled(view, cutoff, _stepped(view, cutoff, points, steps), steps[0])
    except InputError:
        # The user's code need not take values that were never drawn.
        return None


def _steps(view: View) -> Array | None:
    """(k,) between each column's values: 0 if it is continuous or constant. None if uneven."""
    steps = np.zeros(view.dim)
    for j in np.flatnonzero(view.discrete):
        values = np.unique(view.seen.draws[:, j])
        if (values == np.round(values)).all():
            steps[j] = 1.0
        elif len(values) > 1:
            counts = np.diff(values) / np.diff(values).min()
            if np.abs(counts - np.round(counts)).max() > 1e-3:
                return None
            steps[j] = np.ptp(values) / np.round(counts).sum()
    return steps


def _pushed(view: View, cutoff: float, inside: Array, steps: Array) -> Array:
    """With the edge of the region as if all columns were continuous, drawn in to their values."""
    pushed, origin = push_outwards(view, cutoff, inside), inside[0]
    counts = np.trunc((pushed - origin) / np.where(steps > 0, steps, np.inf))
    return np.concatenate([inside, np.where(view.discrete, origin + counts * steps, pushed)])


def _stepped(view: View, cutoff: float, points: Array, steps: Array) -> Array | None:
    """With the values beyond each end, for as long as they are inside."""
    moves = np.vstack([np.diag(steps), -np.diag(steps)])[np.tile(steps > 0, 2)]
    tips, found = points[(points @ moves.T).argmax(axis=0)], [points]
    for _ in range(_MOST_STEPS):
        if not len(tips):
            return np.concatenate(found)
        taken = view.score(tips + moves) <= cutoff
        tips, moves = (tips + moves)[taken], moves[taken]
        found.append(tips)
    return None


def _filled(view: View, cutoff: float, points: Array | None, step: float) -> Array | None:
    """One column's points, with the values between them that are inside but were not drawn."""
    if points is None or view.dim > 1 or not step:
        return points
    places = np.round((points[:, 0] - points.min()) / step)
    if places.max() > _MOST_VALUES:
        return None
    others = (points.min() + step * np.setdiff1d(np.arange(places.max()), places))[:, None]
    return np.concatenate([points, others[view.score(others) <= cutoff]])
