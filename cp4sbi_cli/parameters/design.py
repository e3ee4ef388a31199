"""The functions of a row that a parameter's correction is a weighted sum of."""

from dataclasses import asdict, dataclass

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, nest, unnest
from cp4sbi_cli.methods.basis import Kernel
from cp4sbi_cli.methods.scaling import Scaling
from cp4sbi_cli.parameters.marginals import Marginals

OWN, OVERALL = 3, 3  # columns for each parameter, and for the row as a whole
POWERS = 4  # functions of each column


@dataclass(frozen=True)
class Design:
    """The columns are the k medians, k log widths, k skews, x, and how unusual the row is."""

    centre: Array  # (c − OVERALL,)
    unit: Array  # (c − OVERALL,)
    normalising: Scaling
    on_posterior: Kernel
    on_x: Kernel

    @classmethod
    def learn(cls, rows: Marginals) -> "Design":
        """From rows in random order."""
        plain = _plain_columns(rows)
        low, centre, high = np.quantile(plain, [0.02, 0.5, 0.98], axis=0)
        unit = np.where(high - low > 1e-12 * np.abs(centre), (high - low) / 4, np.inf)
        normalising = Scaling.normalising(_with_overall((plain - centre) / unit, rows))
        even = normalising(_with_overall((plain - centre) / unit, rows))
        return cls(centre, unit, normalising, *map(Kernel.learn, _halves(even, rows)))

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Design":
        kernels = (Kernel(**unnest(name, arrays)) for name in ("on_posterior", "on_x"))
        normalising = Scaling(**unnest("normalising", arrays))
        return cls(arrays["centre"], arrays["unit"], normalising, *kernels)

    def arrays(self) -> Arrays:
        arrays = {"centre": self.centre, "unit": self.unit}
        for name in ("normalising", "on_posterior", "on_x"):
            arrays |= nest(name, asdict(getattr(self, name)))
        return arrays

    def __call__(self, rows: Marginals) -> tuple[Array, Array]:
        """(N, c, POWERS) each column, then a cubic in its normalised value; (N, r) the kernels."""
        linear = _with_overall((_plain_columns(rows) - self.centre) / self.unit, rows)
        even = self.normalising(linear)
        powers = [linear.clip(-5, 5), 0.5 * even, 0.6 * even**2, 0.1 * even**2 * even]
        # A product for each row, so that its last bits do not depend on the other rows.
        posterior, x = (half[:, None] for half in _halves(even, rows))
        kernels = np.hstack([self.on_posterior(posterior)[:, 0], self.on_x(x)[:, 0]])
        return np.stack(powers, axis=-1), kernels


def _plain_columns(rows: Marginals) -> Array:
    low, middle, high = np.moveaxis(rows.quantiles[..., [2, 7, 12]], -1, 0)
    width = np.maximum(high - low, 1e-100)
    skew = ((high - middle) - (middle - low)) / width
    x = np.nan_to_num(rows.features.astype(np.float64)).clip(-1e100, 1e100)
    return np.hstack([middle, np.log(width), skew, x])


def _with_overall(scaled: Array, rows: Marginals) -> Array:
    """Networks err most where simulations are rare, so: how far the row is from the centre."""
    middle, width, _, x = np.split(
        scaled.clip(-5, 5), np.arange(1, 4) * rows.theta.shape[1], axis=1
    )
    radii = [np.sqrt((part**2).sum(axis=1) / max(part.shape[1], 1)) for part in (middle, x)]
    return np.column_stack([scaled, *radii, width.mean(axis=1)])


def _halves(even: Array, rows: Marginals) -> tuple[Array, Array]:
    k = rows.theta.shape[1]
    return even[:, : 2 * k], even[:, OWN * k : -OVERALL]
