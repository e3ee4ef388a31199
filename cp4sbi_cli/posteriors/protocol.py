"""What the rest of the tool may ask of a posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, Protocol

import numpy as np

from cp4sbi_cli.arrays import Array

# "normalised": integrates to 1 over all of ℝᵈ, before any cut to the prior's support.
# "unnormalised": known up to a factor that changes with x. "none": draws only.
Density = Literal["normalised", "unnormalised", "none"]

# The newest revision of the ways to draw. Revision 1 thins stored draws by a stride, rounds a
# plugin's prior_bounds to float32, and takes any whole numbers from a prior for discrete.
SAMPLER = 2


class Prior(Protocol):
    """The prior that the posterior was trained with."""

    @property
    def low(self) -> Array:
        """(d,) lower ends of a box around the support; −inf where there is none."""

    @property
    def high(self) -> Array:
        """(d,) upper ends of that box; +inf where there is none."""

    def contains(self, theta: Array) -> Array:
        """(n, d) → (n,) whether each point is in the support. False for NaN."""

    def cdf(self, theta: Array) -> Array:
        """(n, d) → (n, d) each parameter's marginal CDF; NaN in columns where it is unknown."""


@dataclass(frozen=True)
class PosteriorInfo:
    """What is known of a posterior without running it."""

    kind: str  # for people: "maf", "nsf", "npse", "plugin", …
    fingerprint: str  # the same for one model whether it is read packed or as a pickle
    density: Density
    dim: int | None = None  # None: found from the first draws
    x_shape: tuple[int, ...] | None = None  # one x, no batch axis
    names: tuple[str, ...] | None = None
    x_names: tuple[str, ...] | None = None
    prior: Prior | None = None
    portable: bool = False
    nan_padding: bool = False  # NaN in x is padding, not a failed simulation
    steps: int | None = None  # solver steps in use, for posteriors that integrate
    discrete: tuple[int, ...] = ()  # columns of θ that take separate values
    x_dtype: str = "float32"  # the precision of x that it can use
    sampler: int = 1  # the earliest revision that draws as it does
    # Where format version 1 knew it by another fingerprint, which left a part of it out.
    former_fingerprint: str | None = None
    # (2, d) the mean and deviation of the θ that trained it, where it keeps them.
    training_moments: Array | None = field(default=None, compare=False, repr=False)
    # (n, d) → (n,), for points of the prior's support. None where the density is not known.
    prior_log_prob: Callable[[Array], Array] | None = field(default=None, compare=False, repr=False)


class Conditional(Protocol):
    """q(· | x) for one x, *not* yet cut to the prior's support: callers reject what leaks."""

    @property
    def embedding(self) -> Array | None:
        """(k,) the learned summary of x, or None where the posterior has no embedding network."""

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Array, Array | None]:
        """Draws (n, d) and their log-densities (n,), None where the density is "none".

        All randomness comes from `rng`.
        """

    def log_prob(self, theta: Array) -> Array:
        """(n, d) → (n,), for any n in bounded memory. Not called where the density is "none"."""


class Posterior(Protocol):
    """A trained posterior. It pickles, so that it can be sent to workers."""

    @property
    def info(self) -> PosteriorInfo: ...

    def given(self, x: Array) -> Conditional:
        """Condition on one x, with no batch axis and no more precision than `info.x_dtype`."""


@dataclass(frozen=True)
class LoadOptions:
    """How to open a posterior."""

    trust: bool = False  # allow unpickling, which runs code
    imports: tuple[str, ...] = ()  # modules or .py files with classes that a pickle needs
    device: str = "cpu"
    steps: int | None = None  # None: the solver's default
    sampler: int = SAMPLER  # a calibrator sets the revision that it was made with
