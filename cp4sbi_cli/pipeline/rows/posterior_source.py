"""Opening a posterior in any of its forms, and an input beside it."""

import math
import os
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np

from cp4sbi_cli.arrays import Array, PathLike
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.rows import Expected
from cp4sbi_cli.posteriors.drawing import row_rng
from cp4sbi_cli.posteriors.load import load_posterior
from cp4sbi_cli.posteriors.plugin import PluginPosterior, UserCode, is_plugin
from cp4sbi_cli.posteriors.protocol import SAMPLER, LoadOptions, Posterior, PosteriorInfo
from cp4sbi_cli.posteriors.sbi import is_from_sbi
from cp4sbi_cli.scores.recipe import Probe, same_draws

# A path, "file.py:name", an sbi posterior, or an object with sample(x, n, rng).
PosteriorSource: TypeAlias = PathLike | Any

_PROBE_DRAWS, _LARGEST_PROBE = 4, 100_000


def open_posterior(source: PosteriorSource | None, loading: LoadOptions) -> Posterior | None:
    """None stands for draws that are stored in the input."""
    posterior = None if source is None else open_source(source, loading)
    if loading.steps is not None and (posterior is None or posterior.info.steps is None):
        raise InputError("--steps is for diffusion and flow-matching posteriors only. Drop it.")
    return posterior


def open_source(source: PosteriorSource, loading: LoadOptions) -> Posterior:
    """The same, ignoring options that this kind of posterior has no use for."""
    if loading.sampler > SAMPLER:
        raise InputError("The calibrator's sampler is newer than this release. Upgrade cp4sbi.")
    if isinstance(getattr(source, "info", None), PosteriorInfo):
        return cast(Posterior, source)
    if is_plugin(source):
        return PluginPosterior(UserCode(str(source)), loading.sampler)
    if isinstance(source, str | os.PathLike) or is_from_sbi(source):
        return load_posterior(source, loading)
    return PluginPosterior(source, loading.sampler)


def expected_of(model: Posterior | None) -> Expected:
    """What an input must hold for this posterior."""
    if model is None:
        return Expected(draws=True, x_dtype="float64")
    info = model.info
    return Expected(info.dim, info.x_shape, info.names, info.x_names, x_dtype=info.x_dtype)


def posterior_label(source: PosteriorSource | None) -> str:
    """How messages name a posterior."""
    return str(source) if isinstance(source, str | os.PathLike) else "the posterior"


def files_behind(*sources: object) -> list[Path]:
    """The paths among posteriors, plugins and stored objects, which no output may replace."""
    named = [str(source) for source in sources if isinstance(source, str | os.PathLike)]
    return [Path(name.rsplit(":", 1)[0] if is_plugin(name) else name) for name in named]


def probe_draws(posterior: Posterior, x: Array) -> Array:
    """(·, d) a few draws that are the same whenever the posterior and x are."""
    return posterior.given(x).sample(_PROBE_DRAWS, row_rng(0, x, "probe"))[0]


def plugin_probe(posterior: Posterior, x: Array) -> Probe | None:
    """What `Recipe.probe` holds."""
    if posterior.info.kind != "plugin" or math.prod(x.shape) > _LARGEST_PROBE:
        return None
    first, second = (tuple(probe_draws(posterior, x).ravel().tolist()) for _ in range(2))
    if not same_draws(first, second):
        log.warning(
            "The plugin's sample() does not take its randomness from rng, "
            "so one observation's region will differ from run to run."
        )
        return None
    return (tuple(x.ravel().tolist()), first) if np.isfinite(x).all() else None
