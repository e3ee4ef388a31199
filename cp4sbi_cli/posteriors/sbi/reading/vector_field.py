"""From an NPSE or FMPE posterior to a recipe: portable where the network is sbi's default."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from cp4sbi_cli.arrays import Array, Arrays, nest
from cp4sbi_cli.posteriors.recipe import Recipe
from cp4sbi_cli.posteriors.sbi import releases
from cp4sbi_cli.posteriors.sbi.reading.digest import digest
from cp4sbi_cli.posteriors.sbi.reading.embedding import accepts_nan, describe_embedding
from cp4sbi_cli.posteriors.sbi.running.embed_once import FIELD_ESTIMATORS
from cp4sbi_cli.posteriors.sbi.running.field import denoised_from
from cp4sbi_cli.posteriors.sbi.running.runtime import samples_like, to_numpy
from cp4sbi_cli.posteriors.vector_fields.numpy_field import check_probes
from cp4sbi_cli.posteriors.vector_fields.process import PACES, Grid, Process

# Random Fourier features make a field ripple in time, and a user's own network may do anything.
_MORE_STEPS_UNLESS_SMOOTH = 5


def describe(posterior: Any) -> Recipe | None:
    if not samples_like(posterior, releases.FieldPosterior):
        return None
    members = vars(posterior)
    estimator = members.get("vector_field_estimator", members.get("score_estimator")).eval()
    is_flow = isinstance(_unmasked(estimator), releases.FlowMatching)
    smooth = any(type(part) is releases.SinusoidalTimeEmbedding for part in estimator.net.modules())
    process = _process(estimator, is_flow, posterior.sample_with)
    steps = process.enough_steps(PACES[posterior.sample_with])
    zeros = torch.zeros(len(process.centre))
    shift = to_numpy(getattr(estimator, "_theta_shift", zeros)).ravel()
    scale = to_numpy(getattr(estimator, "_theta_scale", zeros + 1)).ravel()
    common = Recipe(
        builder="vector-field",
        kind="fmpe" if is_flow else "npse",
        density="none",
        dim=len(shift),
        x_shape=tuple(estimator.condition_shape),
        settings={
            "output": "velocity" if is_flow else "score",
            "sampler": posterior.sample_with,
            "default_steps": steps if smooth else _MORE_STEPS_UNLESS_SMOOTH * steps,
        },
        arrays={**process.to_arrays(), "shift": shift, "scale": scale},
        nan_padding=accepts_nan(_embedding(estimator)),
    )
    in_torch = {**common.settings, "network": "torch", "digest": digest(estimator)}
    return _tuned(common, estimator) or replace(common, settings=in_torch, live=estimator)


def _embedding(estimator: Any) -> Any:
    """Before sbi 0.25 it is a part of the network."""
    inner = (vars(part)["_modules"].get("embedding_net_y") for part in estimator.net.modules())
    return getattr(
        estimator, "embedding_net", next((net for net in inner if net is not None), None)
    )


def _unmasked(estimator: Any) -> Any:
    """A Simformer's posterior wraps an estimator of θ and x together."""
    return getattr(estimator, "_original_estimator", estimator)


def _process(estimator: Any, is_flow: bool, sampler: str) -> Process:
    inner = _unmasked(estimator)

    def per_parameter(*names: str, default: float) -> Array:
        found = (getattr(inner, name) for name in names if hasattr(inner, name))
        values = next(found, torch.tensor(default))
        whole = values.expand(1, *inner.input_shape)[0]
        latent = whole if inner is estimator else whole[estimator._latent_idx]
        return to_numpy(latent).ravel().astype(float)

    # sbi 0.25 does not standardise θ for flow matching. Earlier releases start from mean_t, std_t.
    return Process(
        _table(estimator, is_flow, sampler),
        centre=per_parameter("mean_0", default=0.0),
        spread=np.maximum(per_parameter("std_0", default=1.0), 1e-20),
        start_mean=per_parameter("mean_base", "mean_t", default=0.0),
        start_std=per_parameter("std_base", "std_t", default=1.0),
    )


def _table(estimator: Any, is_flow: bool, sampler: str) -> Grid:
    # The SDE of a flow is singular at t = 1, and sbi holds it still until a little after.
    held = getattr(_unmasked(estimator), "effective_t_max", 0.99)
    start = held if is_flow and sampler == "sde" else estimator.t_max
    # Dense at both ends, by arithmetic that every machine rounds alike: this is fingerprinted.
    rising = np.square(np.square(np.arange(2049) / 2048))
    times = estimator.t_min + (start - estimator.t_min) * rising[::-1] / (rising + rising[::-1])
    if is_flow and sampler == "ode":
        return Grid(times, 1 - times, times)
    columns = (
        function(torch.tensor(times)) for function in (estimator.mean_t_fn, estimator.std_fn)
    )
    return Grid(times, *(to_numpy(column.float()).ravel().astype(float) for column in columns))


def _tuned(common: Recipe, estimator: Any) -> Recipe | None:
    """The recipe that runs the network in NumPy, if that reproduces sbi's values."""
    if type(estimator) not in FIELD_ESTIMATORS or not _is_default(estimator.net):
        return None
    embedding = describe_embedding(estimator.embedding_net)
    settings = {
        **common.settings,
        "network": "mlp",
        "embedding": embedding.settings,
        "gaussian_baseline": bool(getattr(estimator, "gaussian_baseline", False)),
    }
    if not hasattr(estimator, "mean_0"):
        settings["unscaled"] = True
    arrays = {
        **common.arrays,
        **nest("embedding", embedding.arrays),
        **nest("network", _weights(estimator.net)),
        **nest("probes", _probes(common, estimator)),
    }
    recipe = replace(common, settings=settings, arrays=arrays, live=embedding.live)
    try:
        check_probes(recipe, "cpu")
    except ValueError:
        return None
    return recipe


def _is_default(net: Any) -> bool:
    return (
        type(net) is releases.VectorFieldMLP
        and type(net.activation) is torch.nn.GELU
        and type(net.time_emb)
        in (releases.SinusoidalTimeEmbedding, releases.RandomFourierTimeEmbedding)
        and net.layer_norm
        and net.skip_connections
        and len(net.layers) > 0
    )


def _weights(net: Any) -> Arrays:
    linear = {
        "input": net.input_layer,
        "condition": net.condition_layer,
        "merge": net.input_merge_layer,
        "time": net.time_linear_layer,
        "output": net.output_layer,
    }
    weights = {"norm_epsilon": np.array([norm.eps for norm in net.layers_norm])}
    for part in ("weight", "bias"):
        for name, layer in linear.items():
            weights[f"{name}_{part}"] = to_numpy(getattr(layer, part))
        for name, layers in (("layer", net.layers), ("norm", net.layers_norm)):
            weights[f"{name}_{part}"] = np.stack([to_numpy(getattr(one, part)) for one in layers])
    weights["time_frequency"], weights["time_phase"] = _waves(net.time_emb)
    return weights


def _waves(embedding: Any) -> tuple[Array, Array]:
    """Frequencies and phases that make each feature of the time embedding a sine."""
    phases = [0, np.pi / 2]
    if type(embedding) is releases.SinusoidalTimeEmbedding:
        frequency = to_numpy(embedding.div_term)
        return np.repeat(frequency, 2), np.tile(phases, len(frequency))
    frequency = 2 * np.pi * to_numpy(embedding.W)
    return np.tile(frequency, 2), np.repeat(phases, len(frequency))


def _probes(common: Recipe, estimator: Any) -> Arrays:
    """sbi's E[θ | θₜ, x] along the process, for a plausible x at each time."""
    rng, process = np.random.default_rng(0), Process.from_arrays(common.arrays)
    grid = process.grid(8, PACES["sde"])
    columns = np.stack([grid.times, grid.signal, grid.noise])[:, :-1]
    xs = torch.tensor(rng.normal(size=(8, *estimator.condition_shape)), dtype=torch.float32)
    for first in list(estimator.embedding_net.children())[:1]:
        xs = getattr(first, "_mean", 0) + getattr(first, "_std", 1) * xs
    thetas, denoised = [], []
    for x, (time, signal, noise) in zip(xs, columns.T, strict=True):
        std = np.hypot(signal * process.spread, noise)
        theta = np.float32(rng.normal(signal * process.centre, std, (8, common.dim)))
        with torch.no_grad():
            field = estimator(torch.tensor(theta), x[None], torch.tensor(time).float())
        thetas.append(theta.T.astype(float))
        output = common.settings["output"]
        denoised.append(denoised_from(output, thetas[-1], to_numpy(field).T, signal, noise))
    return {
        "grid": columns,
        "x": to_numpy(xs),
        "theta": np.stack(thetas),
        "denoised": np.stack(denoised),
    }
