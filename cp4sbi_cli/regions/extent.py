"""The shadow of a region on each axis.

Sampled points fall well short of it in many dimensions, so the outermost are pushed to the edge.
"""

import functools

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.intervals import edge_between
from cp4sbi_cli.regions.view import View

# In standard deviations of the region: well above float32 noise in the score.
_STEP = 2e-3
_ITERATIONS = 40
_STARTS, _RIVALS = 8, 500


def push_outwards(view: View, cutoff: float, inside: Array) -> Array:
    """(·, k) points of the region that reach as far as it does, from (n, k) points in it."""
    if len(inside) <= view.dim:
        return inside
    scale = np.maximum(inside.std(axis=0), 1e-300)
    unit = max(float(np.ptp(view.score(inside[:256]))), 1e-12)
    starts, reached = [], []
    for direction in np.vstack([np.eye(view.dim), -np.eye(view.dim)]):
        for start in _starts(view, cutoff, inside, inside @ (direction / scale)):
            starts.append(start)
            reached.append(_climb(view, cutoff, start, direction, scale, unit))
    # The solver may stop a hair outside, or far outside if the score is not smooth.
    return edge_between(view, cutoff, np.array(starts), np.array(reached))


def _starts(view: View, cutoff: float, inside: Array, heights: Array) -> list[Array]:
    """The outermost point, and rivals that no straight path within the region joins to it."""
    order = np.argsort(-heights)[:_RIVALS]
    # In the plane the points already reach every tip; above, an arm may rise from far below.
    rivals = inside[order[heights[order] > heights[order[0]] - 0.2 * (view.dim - 1) ** 2]]
    starts: list[Array] = []
    while len(rivals) and len(starts) < _STARTS:
        starts.append(rivals[0])
        rivals = rivals[1:][view.score((rivals[1:] + rivals[0]) / 2) > cutoff]
    return starts


def _climb(
    view: View, cutoff: float, start: Array, direction: Array, scale: Array, unit: float
) -> Array:
    """Maximise direction · θ subject to s(θ) ≤ cutoff, from `start`."""
    from scipy.optimize import minimize

    k, (low, high) = view.dim, view.interior
    stencil = _STEP * np.vstack([np.zeros(k), np.eye(k), -np.eye(k)])
    best = start

    @functools.lru_cache(maxsize=1)
    def slack(key: bytes) -> tuple[float, Array]:
        nonlocal best
        points = np.clip(start + scale * (np.frombuffer(key) + stencil), low, high)
        room = np.maximum((cutoff - view.score(points)) / unit, -1e6)
        if room[0] > -1e-3 and (points[0] - best) @ direction > 0:
            best = points[0]
        widths = np.diag(points[1 : k + 1] - points[k + 1 :]) / scale
        return room[0], (room[1 : k + 1] - room[k + 1 :]) / np.maximum(widths, 1e-12)

    minimize(
        lambda z: -direction @ z,
        np.zeros(k),
        jac=lambda z: -direction,
        method="SLSQP",
        bounds=np.clip((np.array([low, high]) - start) / scale, -k - 3, k + 3).T,
        constraints={
            "type": "ineq",
            "fun": lambda z: slack(z.tobytes())[0],
            "jac": lambda z: slack(z.tobytes())[1],
        },
        options={"maxiter": _ITERATIONS, "ftol": 1e-4},
    )
    return best
