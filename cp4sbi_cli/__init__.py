"""Conformal calibration of credible regions for simulation-based inference.

The names in `__all__` are the public interface. Each is imported on first use, so that the
command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.version import VERSION as __version__

if TYPE_CHECKING:
    from cp4sbi_cli.execution.options import Execution
    from cp4sbi_cli.inputs.options import ReadOptions
    from cp4sbi_cli.pipeline.calibrate.step import calibrate
    from cp4sbi_cli.pipeline.evaluate.step import evaluate
    from cp4sbi_cli.pipeline.pack import pack
    from cp4sbi_cli.pipeline.propose import propose
    from cp4sbi_cli.pipeline.region.judge import load_regions
    from cp4sbi_cli.pipeline.region.step import region
    from cp4sbi_cli.pipeline.repair.step import repair
    from cp4sbi_cli.pipeline.score.step import score
    from cp4sbi_cli.pipeline.simulating import calibrate_posterior
    from cp4sbi_cli.posteriors.protocol import LoadOptions
    from cp4sbi_cli.results.calibrator import Calibrator
    from cp4sbi_cli.results.evaluation import Evaluation
    from cp4sbi_cli.results.regions import Regions
    from cp4sbi_cli.results.repair import Repair
    from cp4sbi_cli.results.round import Round
    from cp4sbi_cli.results.scores import Scores

_HOMES = {
    "Calibrator": "results.calibrator",
    "Evaluation": "results.evaluation",
    "Execution": "execution.options",
    "LoadOptions": "posteriors.protocol",
    "ReadOptions": "inputs.options",
    "Regions": "results.regions",
    "Repair": "results.repair",
    "Round": "results.round",
    "Scores": "results.scores",
    "calibrate": "pipeline.calibrate.step",
    "calibrate_posterior": "pipeline.simulating",
    "evaluate": "pipeline.evaluate.step",
    "load_regions": "pipeline.region.judge",
    "pack": "pipeline.pack",
    "propose": "pipeline.propose",
    "region": "pipeline.region.step",
    "repair": "pipeline.repair.step",
    "score": "pipeline.score.step",
}

__all__ = [
    "Calibrator",
    "Evaluation",
    "Execution",
    "InputError",
    "LoadOptions",
    "ReadOptions",
    "Regions",
    "Repair",
    "Round",
    "Scores",
    "__version__",
    "calibrate",
    "calibrate_posterior",
    "evaluate",
    "load_regions",
    "pack",
    "propose",
    "region",
    "repair",
    "score",
]


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
