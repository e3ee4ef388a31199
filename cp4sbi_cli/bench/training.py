"""Training a posterior with sbi's defaults."""

import contextlib
import inspect
import io
import warnings
from typing import Any

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log

ESTIMATORS = ("npe", "nsf", "npse", "fmpe")


def check_estimator(estimator: str) -> None:
    """Refuse an estimator that cannot be trained here."""
    if estimator not in ESTIMATORS:
        raise InputError(
            f"There is no estimator {estimator!r}. Choose from {', '.join(ESTIMATORS)}."
        )


def train_posterior(
    theta: Array, x: Array, prior: Any, estimator: str, seed: int, max_epochs: int | None = None
) -> Any:
    """An sbi posterior for θ (n, d) given x (n, …), under a torch prior or None."""
    import torch
    from sbi.inference import FMPE, NPE, NPSE
    from sbi.neural_nets import posterior_nn

    torch.manual_seed(seed)
    # The argument was renamed in sbi 0.26.
    logs = "tracker" if "tracker" in inspect.signature(NPE).parameters else "summary_writer"
    shared = {"prior": prior, logs: _NoTracker(), "show_progress_bars": False}
    limit = {} if max_epochs is None else {"max_num_epochs": max_epochs}
    # sbi prints its progress, and stdout is for results.
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(record=True) as caught:
        if estimator == "nsf":
            trainer = NPE(density_estimator=posterior_nn("nsf"), **shared)
        else:
            trainer = {"npe": NPE, "npse": NPSE, "fmpe": FMPE}[estimator](**shared)
        trainer.append_simulations(*(torch.tensor(a, dtype=torch.float32) for a in (theta, x)))
        trainer.train(**limit)
        posterior = trainer.build_posterior()
    for warning in caught:
        log.warning("sbi: %s", warning.message)
    return posterior


class _NoTracker:
    """sbi's default tracker would leave an sbi-logs folder in the working directory."""

    log_dir = None

    def log_metric(self, *values: Any, **named: Any) -> None:
        pass

    add_scalar = log_metric

    def flush(self) -> None:
        pass
