"""From a posterior, a prior and a simulator in Python to a calibrator, in one call."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array, PathLike
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.execution.options import Execution
from cp4sbi_cli.execution.progress import progress
from cp4sbi_cli.inputs.rows import Source
from cp4sbi_cli.methods.protocol import Options
from cp4sbi_cli.methods.quantile import supported_rank
from cp4sbi_cli.pipeline.calibrate.step import calibrate, check_options, check_weighted
from cp4sbi_cli.pipeline.propose import propose
from cp4sbi_cli.pipeline.rows.posterior_source import PosteriorSource, files_behind, open_posterior
from cp4sbi_cli.pipeline.rows.user_prior import draw_prior, has_density
from cp4sbi_cli.pipeline.score.step import score
from cp4sbi_cli.posteriors.protocol import LoadOptions
from cp4sbi_cli.results.arguments import as_count
from cp4sbi_cli.results.calibrator import Calibrator
from cp4sbi_cli.storage.atomic import check_output

# Simulated and scored first, so that a mistake shows before the simulator's time is spent.
_TRIAL_ROWS = 20


def calibrate_posterior(
    posterior: PosteriorSource,
    prior: Any,
    simulator: Callable[[Any], Any],
    n: int = 2000,
    *,
    x_o: Source | None = None,
    widen: float = 1.0,
    alpha: float = 0.1,
    method: str = "auto",
    names: Sequence[str] | None = None,
    marginals: bool | Sequence[str] = False,
    batch_size: int = 1000,
    seed: int = 0,
    output: PathLike | None = None,
    force: bool = False,
    loading: LoadOptions = LoadOptions(),
    execution: Execution = Execution(),
) -> Calibrator:
    """Simulate n fresh rows from the prior, score them and calibrate.

    With `x_o` they are proposed around that one observation instead, and weighted: see `propose`.
    `prior` is a torch distribution, a frozen SciPy one, a list of either, or a function (n, rng) →
    (n, d). `simulator` takes up to `batch_size` rows of θ, as tensors if the prior gives those, and
    returns their x. `seed` sets the global generators of torch and NumPy while it runs.
    """
    n, batch_size = as_count("n", n), as_count("batch_size", batch_size)
    check_options(method, Options(alpha, seed))
    if x_o is not None:
        check_weighted(method, Options(alpha, seed))
    supported_rank(n, alpha, None, "the calibration set")
    limits.check("n", n, limits.ROWS)
    if not callable(simulator) or batch_size < 1:
        raise InputError("The simulator must be a function of θ, and batch_size at least 1.")
    if output is not None:
        check_output(output, force, files_behind(posterior))
    if (model := open_posterior(posterior, loading)) is None:
        raise InputError("The posterior is None. For stored draws, use score() and calibrate().")
    named = {} if names is None else {"names": list(names)}
    # A stream of its own: after the seed that training used, the prior would repeat those rows.
    rng = np.random.default_rng([seed, *b"calibration rows"])
    with _global_seeds(rng), progress("Simulating", 0, n, execution.progress) as advance:
        theta, xs = draw_prior(prior, n, rng), []
        proposed: dict[str, Any] = {}
        if x_o is not None:
            stated = prior if has_density(prior) else None
            if stated is None and model.info.prior_log_prob is None:
                raise InputError("x_o needs the prior's density: give a torch or SciPy prior.")
            proposed = propose(x_o, model, n, prior=stated, widen=widen, seed=seed)
            theta = getattr(theta, "new_tensor", np.array)(proposed["theta"])
        trial = min(_TRIAL_ROWS, batch_size, n)
        starts = [0, *range(trial, n, batch_size)]
        for start, stop in zip(starts, [*starts[1:], n], strict=True):
            xs.append(_simulate(simulator, theta[start:stop]))
            advance(stop - start)
            if not start and np.isfinite(xs[0]).all():
                rows = {"theta": theta[:stop], "x": xs[0], **named}
                rows |= {
                    k: a if k == "near" else a[:stop]
                    for k, a in proposed.items()
                    if k not in ("theta", "names")
                }
                score(rows, model, draws=20, marginals=marginals)
    rows = {**proposed, "theta": theta, "x": np.concatenate(xs), **named}
    scores = score(rows, model, marginals=marginals, seed=seed, execution=execution)
    return calibrate(scores, method, alpha, seed=seed, output=output, force=force)


@contextlib.contextmanager
def _global_seeds(rng: np.random.Generator) -> Iterator[None]:
    """Priors and simulators draw from these. The user's own streams go on afterwards as before."""
    with contextlib.ExitStack() as stack:
        stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        np.random.seed(rng.integers(2**32))  # noqa: NPY002
        seed = int(rng.integers(2**63))
        if (torch := sys.modules.get("torch")) is not None:
            stack.enter_context(torch.random.fork_rng(devices=[]))
            torch.default_generator.manual_seed(seed)
        yield


def _simulate(simulator: Callable[[Any], Any], theta: Any) -> Array:
    # A copy, since a simulator may add its noise in place.
    x = simulator(theta.clone() if hasattr(theta, "clone") else theta.copy())
    x = np.asarray(x.detach().cpu() if hasattr(x, "detach") else x)
    if x.shape[:1] != (len(theta),) or x.dtype.kind not in "biuf":
        raise InputError(
            f"For θ of shape {tuple(theta.shape)} the simulator returned {x.dtype} of shape "
            f"{x.shape}. It must return numbers, one row for each θ."
        )
    return x
