"""What a user must hear before trusting a region. Each has a flag in the file."""

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import log
from cp4sbi_cli.results.regions import Regions


def warn_of(regions: Regions) -> None:
    _warn_of_atypical(regions)
    _warn(
        regions.get("flagged"),
        "the posterior has almost no mass inside the prior, so the region is the prior's whole "
        "support.",
    )
    if regions.has("kept_shape"):
        _warn(
            regions.get("kept_shape"),
            "the repair could not reshape the posterior, as too few of its draws fit the learned "
            "likelihood (kept_shape). The guarantee stands, but the region lacks the repair's "
            "gain. Check that the simulator can give such an x.",
        )
    flagged, draws_only = regions.get("flagged"), _anywhere(regions, "draws_only")
    everything = _anywhere(regions, "cutoff", np.inf)
    _warn(
        everything & ~flagged,
        "the cutoff is infinite at this α, so the region is the prior's whole support.",
    )
    if regions.settings.volume:
        _warn_of_search(regions, draws_only, everything)
    _warn(_anywhere(regions, "log_volume", -np.inf), "the region is empty at this α.")
    _warn(_imprecise(regions), "the volume's standard error is over 5% (see volume_error).")
    _warn(_anywhere(regions, "grid_clipped"), "the region goes beyond any grid (grid_clipped).")
    _warn(
        _anywhere(regions, "grid_coarse"),
        "the grid is too coarse for the region's thin parts (grid_coarse). Raise --grid.",
    )
    if asked := regions.settings.samples:
        short = np.any([counts < asked for counts in _each(regions, "sample_count")], axis=0)
        _warn(short, f"fewer than {asked:,} samples could be had (see sample_count).")


def _warn_of_search(regions: Regions, draws_only: Array, everything: Array) -> None:
    no_range, no_volume = _anywhere(regions, "extent_unknown"), _anywhere(regions, "volume", np.nan)
    missed = _anywhere(regions, "search_missed")
    _warn(
        draws_only & (no_range | no_volume),
        "the region is known at the draws only (stored log-densities, a discrete or constant "
        "parameter, or over 100 parameters). It has no grid, and a range or volume that the draws "
        "do not settle is unknown (NaN). Stored draws give full regions with score --score kde.",
    )
    _warn(
        missed & no_volume,
        "calibration rows like this one had their θ inside the region but far beyond all that the "
        "search found, so its ranges and volume are unknown (NaN). --contains is still exact.",
    )
    _warn(
        missed & ~no_volume,
        "the search had missed the part of the region that holds the true θ or a --contains point. "
        "That part was added; others may be missing, here and for other observations.",
    )
    lost = ~draws_only & ~everything & ~missed
    causes = "it has no end, or too many islands or thin arms to be searched"
    _warn(lost & no_volume, f"the region's volume is unknown (NaN): {causes}.")
    _warn(lost & no_range, f"the region's ranges are unknown (NaN): {causes}.")


def _warn_of_atypical(regions: Regions) -> None:
    atypical, threshold = regions.get("atypical"), regions.settings.atypical_below or 0.0
    if regions.has("distant"):
        atypical = atypical & ~(distant := regions.get("distant"))
        _warn(
            distant,
            "x is far from the observation that this calibrator is for, so nothing is promised. "
            "Propose a round for it, or calibrate on simulations from the prior.",
        )
    expected = threshold * len(regions)
    message = f"x is unlike the calibration rows (p ≤ {threshold:.2g}), where coverage may fail."
    if expected >= 0.5:
        message += f" About {expected:,.0f} would be marked by chance."
    _warn(atypical, message)


def _each(regions: Regions, name: str) -> list[Array]:
    settings = regions.settings
    levels = [(target.name, alpha) for target in settings.targets for alpha in settings.alphas]
    return [regions.get(name, *level) for level in levels if regions.has(name, *level)]


def _anywhere(regions: Regions, name: str, value: float = True) -> Array:
    """(n,) whether any target, at any α, has this value."""
    marked = np.zeros(len(regions), dtype=bool)
    for values in _each(regions, name):
        marked |= np.isnan(values) if np.isnan(value) else values == value
    return marked


def _imprecise(regions: Regions) -> Array:
    """Of targets of several parameters. One parameter's error is that of its draws."""
    marked, settings = np.zeros(len(regions), dtype=bool), regions.settings
    for target in (target for target in settings.targets if len(target.labels) > 1):
        for alpha in settings.alphas:
            volume = regions.get("volume", target.name, alpha)
            marked |= regions.get("volume_error", target.name, alpha) > 0.05 * volume
    return marked


def _warn(marked: Array, message: str) -> None:
    if rows := np.flatnonzero(marked).tolist():
        listed = ", ".join(map(str, rows[:5]))
        listed += f" and {len(rows) - 5:,} more" if len(rows) > 5 else ""
        log.warning("Observation%s %s: %s", "s" * (len(rows) > 1), listed, message)
