"""Posteriors whose regions have known volumes and extents."""

import math

import numpy as np

from cp4sbi_cli.pipeline.rows.scorer import RowTarget
from cp4sbi_cli.regions.view import View


def view_of(draws, function, low=-np.inf, high=np.inf, contains=None):
    low, high = (np.broadcast_to(end, draws.shape[1]).astype(float) for end in (low, high))
    contains = contains or (lambda points: ((points >= low) & (points <= high)).all(axis=1))
    draws = draws[contains(draws)][:1000]
    return View(RowTarget(draws, function(draws), None, np.nan, function, contains), low, high)


def ball(k, radius):
    return math.pi ** (k / 2) / math.gamma(k / 2 + 1) * radius**k


def ellipsoid(k, rng, scales=1.0):
    """A correlated Gaussian scored by its Mahalanobis distance, and its covariance's root."""
    root = (np.eye(k) + rng.normal(size=(k, k))) * scales
    inverse = np.linalg.inv(root)
    draws = rng.normal(size=(1000, k)) @ root
    return view_of(draws, lambda points: np.linalg.norm(points @ inverse, axis=1)), root


def crescent(rng, width=0.01):
    """Half a unit ring. Within t widths of it lies an area of 2πtw + π(tw)²."""
    angle = rng.uniform(0, np.pi, 1000)
    draws = np.column_stack([np.cos(angle), np.sin(angle)]) * rng.normal(1, width, (1000, 1))

    def distance(points):
        a, b = points.T
        return np.where(b > 0, np.abs(np.hypot(a, b) - 1), np.hypot(np.abs(a) - 1, b)) / width

    return view_of(draws, distance)


def modes(k, rng, apart=1000.0, shares=(0.7, 0.25, 0.05)):
    """Unit Gaussians far apart, scored by the distance to the nearest centre."""
    centres = apart * np.array([[0.0] * k, [1.0] * k, [-0.7] + [0.4] * (k - 1)])
    draws = centres[rng.choice(3, 1000, p=shares)] + rng.normal(size=(1000, k))
    return view_of(draws, lambda p: np.linalg.norm(p[:, None] - centres, axis=2).min(axis=1))


def corner(k, rng):
    """A unit Gaussian of which the prior keeps one orthant."""
    draws = np.abs(rng.normal(size=(1000, k)))
    return view_of(draws, lambda points: np.linalg.norm(points, axis=1), 0.0, 50.0)
