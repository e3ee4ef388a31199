"""What is promised of some regions, and what puts that in doubt."""

import numpy as np

from cp4sbi_cli.reports.numbers import after, listed, nominal
from cp4sbi_cli.results.region_arrays import RegionArrays, RegionSettings

DRAWS_PROMISE = (
    "Each parameter's draws are calibrated on their own. Their dependence is the posterior's, "
    "so joint contours made from them have no guarantee."
)


def promise(regions: RegionArrays, words: str) -> str:
    """A stored guarantee, which says little of an observation that is atypical or flagged."""
    odd = np.flatnonzero(regions.get("atypical") | regions.get("flagged")).tolist()
    if not odd:
        return words
    return (
        f"in doubt for {_observations(odd, len(regions))} ({_causes(regions)}). "
        f"For an x like the calibration rows it is {words}"
    )


def leading_promise(regions: RegionArrays) -> str:
    """That of the intervals if there are any, else of the first region; for every level."""
    settings = regions.settings
    others = listed([nominal(alpha) for alpha in settings.alphas[1:]])
    words = promise(regions, settings.parameter_promise or settings.promise)
    return words + f" Likewise at {others}." * bool(others)


def is_baseline(settings: RegionSettings) -> bool:
    """Whether the regions are not calibrated. The parameters' own intervals always are."""
    return "none" in settings.guarantees.values()


def region_name(settings: RegionSettings) -> str:
    """What stands beside the raw posterior's regions."""
    return settings.method if is_baseline(settings) else after(settings.recipe.repaired)


def interval_remarks(settings: RegionSettings) -> list[str]:
    """What a reader of the intervals could otherwise get wrong."""
    levels = listed([nominal(alpha) for alpha in settings.unsupported])
    few = f"At {levels} the calibration rows are too few: each interval is the prior's whole range."
    alone = "The raw intervals are for each parameter alone."
    return [few] * bool(levels) + [alone] * settings.simultaneous


def doubts(regions: RegionArrays) -> list[str]:
    """In sentences: the caveats of the calibration rows, then those of the observations."""
    found = list(regions.settings.caveats)
    for flag, cause in (
        ("atypical", "x is unlike the calibration rows, so coverage may fail"),
        ("flagged", "the posterior has almost no mass inside the prior, so nothing is excluded"),
    ):
        if odd := np.flatnonzero(regions.get(flag)).tolist():
            found.append(f"For {_observations(odd, len(regions))}, {cause}.")
    return found


def caution(atypical: bool, flagged: bool) -> str:
    """Of one observation, in a few words."""
    return "whole prior" if flagged else "atypical x" if atypical else ""


def _observations(numbers: list[int], n: int) -> str:
    return (
        "this observation" if n == 1 else f"observation{'s' * (len(numbers) > 1)} {listed(numbers)}"
    )


def _causes(regions: RegionArrays) -> str:
    causes = {"atypical": "atypical x", "flagged": "no posterior mass inside the prior"}
    return ", or ".join(cause for flag, cause in causes.items() if regions.get(flag).any())
