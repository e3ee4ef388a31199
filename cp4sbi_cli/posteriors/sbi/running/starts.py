"""Where the particles start: at the prior, or at its slice where some parameters are held fixed."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from sbi.utils.conditional_density_utils import ConditionedPotential
from sbi.utils.sbiutils import within_support
from torch import Tensor

_PILOT_DRAWS = 1000


@dataclass(frozen=True)
class Start:
    """A distribution of the free parameters that can be both drawn from and evaluated."""

    prior: Any  # of all the parameters
    fixed: Tensor | None = None  # (1, D) their values; None where all are free
    free: Tensor | None = None  # (d,) the columns that are drawn instead
    stand_in: Any = None  # for the prior, where the free parameters depend on the fixed ones

    def whole(self, theta: Tensor) -> Tensor:
        """(n, d) → (n, D)."""
        if self.fixed is None or self.free is None:
            return theta
        whole = self.fixed.to(theta).repeat(len(theta), 1)
        whole[:, self.free] = theta
        return whole

    def sample(self, n: int) -> Tensor:
        if self.stand_in is not None:
            return self.stand_in.sample((n,)).float()
        theta = self.prior.sample((n,)).reshape(n, -1)
        return theta if self.free is None else theta[:, self.free]

    def contains(self, theta: Tensor) -> Tensor:
        return within_support(self.prior, self.whole(theta)).reshape(-1)

    def log_prob(self, theta: Tensor) -> Tensor:
        """(n, d) → (n, ·) terms whose sum is the log-density, up to a constant."""
        if self.stand_in is not None:
            return self.stand_in.log_prob(theta.double())[:, None]
        return self.prior.log_prob(self.whole(theta)).reshape(len(theta), -1)

    def consistent(self) -> "Start":
        """A slice draws from the prior's marginal and has the density of its conditional.

        Where those differ, a normal twice as wide as the marginal takes the place of both.
        """
        if self.free is None:
            return self
        joint = self.prior.sample((_PILOT_DRAWS,))
        theta = joint[:, self.free]
        # If they are independent, what is held fixed moves all log-densities alike.
        others = [replace(self, fixed=row[None]) for row in joint[:4]]
        if all(one.contains(theta).all() for one in (self, *others)):
            shifts = [(one.log_prob(theta) - self.log_prob(theta)).sum(dim=1) for one in others]
            if all(shift.max() - shift.min() < 1e-2 for shift in shifts):
                return self
        mean, spread = theta.double().mean(dim=0), theta.double().std(dim=0)
        normal = torch.distributions.Normal(mean, 2 * spread)
        return replace(self, stand_in=torch.distributions.Independent(normal, 1))


def unconditioned(potential: Any, proposal: Any) -> tuple[Any, Start]:
    """The potential behind sbi's `conditional_potential`, or else itself, and its start."""
    fixed = free = None
    while isinstance(inner := _unwrapped(potential), ConditionedPotential):
        values, columns = torch.atleast_2d(inner.condition), torch.as_tensor(inner.dims_to_sample)
        if fixed is not None:
            values, columns = Start(None, values, columns).whole(fixed), columns[free]
        potential, fixed, free = inner.potential_fn, values, columns
    prior = getattr(potential, "prior", None)
    if prior is not None:
        return potential, Start(prior, fixed, free)
    if fixed is None:
        return potential, Start(proposal)
    while hasattr(proposal, "full_prior"):
        proposal = proposal.full_prior
    return potential, Start(proposal, fixed, free)


def _unwrapped(potential: Any) -> Any:
    """Early releases wrap a conditioned potential like a function, which hides x from it."""
    wraps = type(potential).__name__ in ("CallablePotentialWrapper", "CustomPotentialWrapper")
    members = vars(potential)
    return members.get("callable_potential", members.get("potential_fn")) if wraps else potential
