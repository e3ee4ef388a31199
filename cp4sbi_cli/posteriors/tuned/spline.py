"""The monotone rational-quadratic spline of Durkan et al. (2019), as nflows and zuko have it."""

import numpy as np

from cp4sbi_cli.arrays import Array


def slope_of(raw: Array, zuko: bool, constant: float) -> Array:
    """A positive value. `constant` is its least for nflows, and bounds its logarithm for zuko."""
    if zuko:
        return np.exp(_soft_clip(raw, constant))
    # Several times faster than np.logaddexp.
    return np.maximum(raw, 0) + np.log1p(np.exp(-np.abs(raw))) + constant


def _soft_clip(values: Array, limit: float) -> Array:
    return values * limit / (limit + np.abs(values))


def spline(
    points: Array, parameters: Array, constants: Array, inverse: bool, zuko: bool
) -> tuple[Array, Array]:
    """Map (m, n) points through their own splines, which are the identity outside ±bound.

    parameters: (m, 3K − 1, n) unconstrained widths, heights and inner slopes of K bins.
    constants: the bound, the least width and height, and the constant of `slope_of`.
    Returns the mapped points and the log-slope of the forward map at them.
    """
    bound, least_width, least_height, limit = constants[:4]
    bins = (parameters.shape[1] + 1) // 3
    logits = _soft_clip(parameters[:, : 2 * bins], limit / 2) if zuko else parameters
    xs = _knots(logits[:, :bins], bound, least_width)
    ys = _knots(logits[:, bins : 2 * bins], bound, least_height)
    found = (points[:, None] >= (ys if inverse else xs)[:, 1:-1]).sum(axis=1)

    (x0, x1), (y0, y1) = _around(xs, found), _around(ys, found)
    # The outer knots have no parameter: their slope is 1, to join the identity.
    before, after = _around(parameters, np.minimum(found + 2 * bins - 1, 3 * bins - 2))
    slope0 = np.where(found == 0, 1, slope_of(before, zuko, limit))
    slope1 = np.where(found == bins - 1, 1, slope_of(after, zuko, limit))
    width, height = x1 - x0, y1 - y0
    secant = height / width
    bend = slope0 + slope1 - 2 * secant

    if inverse:
        rise = points - y0
        a = rise * bend + height * (secant - slope0)
        b = height * slope0 - rise * bend
        c = secant * rise
        t = 2 * c / (b + np.sqrt(np.maximum(b * b + 4 * a * c, 0)))
    else:
        t = (points - x0) / width
    mixed = t * (1 - t)
    below = secant + bend * mixed
    mapped = x0 + t * width if inverse else y0 + height * (secant * t * t + slope0 * mixed) / below
    slope = (secant / below) ** 2 * (slope1 * t * t + 2 * secant * mixed + slope0 * (1 - t) ** 2)
    inside = np.abs(points) <= bound
    return np.where(inside, mapped, points), np.log(np.where(inside, slope, 1))


def _knots(logits: Array, bound: float, least: float) -> Array:
    """(m, K, n) → (m, K + 1, n) increasing from −bound to bound."""
    m, bins, n = logits.shape
    weights = np.exp(logits - logits.max(axis=1, keepdims=True))
    knots = np.zeros((m, bins + 1, n), np.float32)
    # A product with a triangle of ones is far faster than np.cumsum along a short axis.
    np.matmul(np.tri(bins, dtype=np.float32), weights, out=knots[:, 1:])
    knots *= 2 * bound * (1 - least * bins) / knots[:, -1:]
    knots += bound * (2 * least * np.arange(bins + 1, dtype=np.float32)[:, None] - 1)
    knots[:, -1] = bound
    return knots


def _around(values: Array, index: Array) -> tuple[Array, Array]:
    """Entries `index` and `index` + 1 (anything, past the end) on the middle axis of (m, K, n)."""
    m, size, n = values.shape
    flat = (index + size * np.arange(m)[:, None]) * n + np.arange(n)
    return values.take(flat), values.take(flat + n, mode="clip")
