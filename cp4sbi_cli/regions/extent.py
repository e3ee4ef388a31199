"""The shadow of a region on each axis.

Sampled points fall well short of it in many dimensions, so the outermost are pushed to the edge.
"""

import functools

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.regions.intervals import edge_between
from cp4sbi_cli.regions.islands import hill_between
from cp4sbi_cli.regions.view import View
from cp4sbi_cli.scores.whitening import column_scales

# In standard deviations of the region: well above float32 noise in the score.
_STEP = 2e-3
_ITERATIONS = 40
_STARTS, _RIVALS, _NEARBY = 8, 500, 4_000
_CLIMBS = 10


def push_outwards(view: View, cutoff: float, inside: Array) -> Array:
    """(·, k) points of the region that reach as far as it does, from (n, k) points in it."""
    if len(inside) <= view.dim:
        return inside
    scale = column_scales(inside)[0]
    unit = max(float(np.ptp(view.score(inside[:256]))), 1e-12)
    nearby = inside[:: len(inside) // _NEARBY + 1]
    outermost = inside[np.r_[inside.argmin(axis=0), inside.argmax(axis=0)]]
    solid = not hill_between(view.score, inside.mean(axis=0), outermost, cutoff).any()
    starts, reached = [], []
    for direction in np.vstack([np.eye(view.dim), -np.eye(view.dim)]):
        for start in _starts(view, cutoff, inside, inside @ (direction / scale)):
            starts.append(start)
            local = scale if solid else _local_scale(start, nearby, scale)
            for _ in range(_CLIMBS):
                last, start = start, _climb(view, cutoff, start, direction, local, unit)
                if (start - last) @ (direction / local) < 1.5:
                    break
                # The end of a long arm lies many standard deviations out.
                local = np.maximum(local, np.abs(start - last) / 2)
            reached.append(start)
    # The solver may stop a hair outside, or far outside if the score is not smooth.
    return edge_between(view, cutoff, np.array(starts), np.array(reached))


def _local_scale(point: Array, inside: Array, scale: Array) -> Array:
    """(k,) the region's scale, or less if the point is on an island that is small beside it."""
    offsets = np.abs(inside - point) / scale
    count = min(3 * len(point), len(inside) - 1)
    nearest = np.argpartition(np.einsum("ij,ij->i", offsets, offsets), count)[:count]
    shares = np.median(offsets[nearest], axis=0)
    return scale * np.where((shares > 0) & (shares < 0.02), 10 * shares, 1)


def _starts(view: View, cutoff: float, inside: Array, heights: Array) -> list[Array]:
    """The outermost point, and rivals that no straight path within the region joins to it."""
    order = np.argsort(-heights)[:_RIVALS]
    # In the plane the points already reach every tip; above, an arm may rise from far below.
    rivals = inside[order[heights[order] > heights[order[0]] - 0.2 * (view.dim - 1) ** 2]]
    starts: list[Array] = []
    while len(rivals) and len(starts) < _STARTS:
        starts.append(rivals[0])
        rivals = rivals[1:][view.score(rivals[0] + 0.382 * (rivals[1:] - rivals[0])) > cutoff]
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
