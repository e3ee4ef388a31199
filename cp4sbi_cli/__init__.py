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
    from cp4sbi_cli.files.calibrator import Calibrator
    from cp4sbi_cli.files.evaluation import Evaluation
    from cp4sbi_cli.files.inputs.options import ReadOptions
    from cp4sbi_cli.files.regions import Regions
    from cp4sbi_cli.files.scores import Scores
    from cp4sbi_cli.pipeline.calibrate import calibrate
    from cp4sbi_cli.pipeline.evaluate import evaluate
    from cp4sbi_cli.pipeline.pack import pack
    from cp4sbi_cli.pipeline.region import region
    from cp4sbi_cli.pipeline.score import score
    from cp4sbi_cli.posteriors.protocol import LoadOptions

_HOMES = {
    "Calibrator": "files.calibrator",
    "Evaluation": "files.evaluation",
    "Execution": "execution.options",
    "LoadOptions": "posteriors.protocol",
    "ReadOptions": "files.inputs.options",
    "Regions": "files.regions",
    "Scores": "files.scores",
    "calibrate": "pipeline.calibrate",
    "evaluate": "pipeline.evaluate",
    "pack": "pipeline.pack",
    "region": "pipeline.region",
    "score": "pipeline.score",
}

__all__ = [
    "Calibrator",
    "Evaluation",
    "Execution",
    "InputError",
    "LoadOptions",
    "ReadOptions",
    "Regions",
    "Scores",
    "__version__",
    "calibrate",
    "evaluate",
    "pack",
    "region",
    "score",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
