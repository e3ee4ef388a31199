"""Running a posterior on made-up observations, so that one which cannot run is refused at once."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import sbi
from sbi.utils.sbiutils import Standardize

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.posteriors.model import Model, RunningModel
from cp4sbi_cli.posteriors.probes import REFUSALS, Probes, probe_at
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.posteriors.sbi.pickles import brief, other_release
from cp4sbi_cli.posteriors.sbi.reading.digest import networks_in
from cp4sbi_cli.posteriors.sbi.running.potential import one_x_shape


@contextlib.contextmanager
def must_run(label: str, version: str | None = None) -> Iterator[None]:
    """Report a failure inside as bad input. `version` is that of the sbi which saved it."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # Unpickling fills objects in without checking them against their classes.
        unfit = isinstance(error, AttributeError) if version is None else version != sbi.__version__
        advice = other_release(version) if unfit else "Check that its sample() works in sbi."
        raise InputError(f"{label} does not run ({brief(error)}). {advice}") from error


def try_out(model: Model, source: Any, label: str) -> tuple[RunningModel, Probes | None]:
    """The model at work, and its probes if it has a density. `source` holds its torch objects."""
    recipe = model.recipe
    running = RunningModel(model, LoadOptions(steps=4))
    shape = recipe.x_shape or one_x_shape(recipe)
    # A potential of the user's own does not say what x it takes.
    default = getattr(source, "_x", None)
    guess = (recipe.dim,) if default is None else tuple(default.shape[1:])
    rng, rows, errors = np.random.default_rng(0), [], []
    for x in plausible_xs(source, shape or guess):
        try:
            rows.append(probe_at(running, x, recipe.original_log_prob, rng))
        except Exception as error:
            errors.append(error)
    # Where ours is a copy that fails, the posterior is tried again as sbi has it.
    if shape and not rows and recipe.original_log_prob is None:
        if not any(isinstance(error, REFUSALS) for error in errors):
            raise errors[0]
        log.warning(f"{label} could not be tried: it refuses made-up x ({brief(errors[0])}).")
    return running, Probes.of(rows)


def plausible_xs(source: Any, x_shape: tuple[int, ...]) -> Array:
    """Made-up observations, near the training data if the network remembers where that was."""
    xs = 0.5 * np.random.default_rng(0).standard_normal((3, *x_shape))
    for module in (module for net in networks_in(source) for module in net.modules()):
        if isinstance(module, Standardize) and module.mean.shape in ((), x_shape):
            return (xs * module.std.cpu().numpy() + module.mean.cpu().numpy()).astype(np.float32)
    # Raw x may have to be positive, or whole.
    xs[1], xs[2] = np.abs(xs[1]), 1
    return xs.astype(np.float32)
