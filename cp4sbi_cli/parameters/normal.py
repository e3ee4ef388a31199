"""The standard normal distribution, from a table: SciPy takes longer to import than we to run."""

from statistics import NormalDist

import numpy as np

from cp4sbi_cli.arrays import Array

_Z = np.linspace(-6, 6, 1201)
_MASS = np.array([NormalDist().cdf(z) for z in _Z])


def mass_below(z: Array) -> Array:
    """Φ(z), to 1e-5."""
    return np.interp(z, _Z, _MASS)


def normal_score(level: Array) -> Array:
    """Φ⁻¹(level), to 1e-4 and within ±6.

    >>> normal_score(np.array([0.16, 0.975])).round(3)
    array([-0.994,  1.96 ])
    """
    return np.interp(level, _MASS, _Z)
