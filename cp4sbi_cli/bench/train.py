"""`bench train`: from a simulations file to a packed posterior and rows to calibrate it on."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.bench.design import check_range
from cp4sbi_cli.bench.task import Task, numbered
from cp4sbi_cli.bench.tasks import task_named
from cp4sbi_cli.bench.training import check_estimator, train_posterior
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import open_rows
from cp4sbi_cli.inputs.rows import Expected, RowsInfo
from cp4sbi_cli.inputs.screening import screen
from cp4sbi_cli.methods.protocol import check_share
from cp4sbi_cli.pipeline.pack import pack
from cp4sbi_cli.results.writing import check_outputs
from cp4sbi_cli.scores.targets import find_columns
from cp4sbi_cli.storage.provenance import Provenance
from cp4sbi_cli.storage.store import Header, read_header, stored_kind, write_stored

_FEWEST_TRAINING_ROWS = 20  # sbi validates on a tenth of them


@dataclass(frozen=True)
class Training:
    """What was trained, and on how much."""

    task: str | None  # whose prior bounds the posterior
    names: tuple[str, ...]
    training_rows: int
    held_out_rows: int
    portable: bool


def train(
    simulations: Path,
    output: Path,
    held_out: Path,
    *,
    trained_on: Path | None = None,
    estimator: str = "npe",
    share: float = 0.2,
    params: Sequence[str] = (),
    task: str | None = None,
    max_epochs: int | None = None,
    seed: int = 0,
    reading: ReadOptions = ReadOptions(),
    force: bool = False,
) -> Training:
    """Train on all but a random `share` of the rows. One seed always holds out the same rows."""
    check_estimator(estimator)
    check_share("--share", share)
    check_range("--seed", seed, 0, 2**63 - 1)
    if max_epochs is not None:
        check_range("--max-epochs", max_epochs, 1, limits.ROWS)
    check_outputs([path for path in (output, held_out, trained_on) if path], force, [simulations])
    with open_rows(simulations, "simulations", Expected(), reading) as rows:
        info = rows.info
        limits.check(
            f"{info.label}: its size in bytes", info.n * info.row_bytes, limits.STORED_BYTES
        )
        kept = screen(rows, simulations=True, prior=None, columns=None, nan_padding=False).kept
        # Failed simulations stay among the held-out rows, where `score` counts them.
        block, fingerprint = rows.read(np.arange(info.n)), rows.fingerprint()
    assert block.theta is not None
    known = _task_of(simulations, task, block.theta)
    names = info.names or (known.names if known else numbered(block.theta.shape[1]))
    columns = find_columns(params, names) or list(range(len(names)))
    held, training = _split(info, kept, share, seed)

    log.info("Training %s on %s rows.", estimator, f"{len(training):,}")
    prior = known.prior.to_torch(columns) if known else None
    theta = block.theta[training][:, columns]
    model = train_posterior(theta, block.x[training], prior, estimator, seed, max_epochs)
    modelled = tuple(names[column] for column in columns)
    packed = pack(model, output, names=modelled, x_names=info.x_names, force=force)

    attributes = {"theta": {"names": list(names)}}
    attributes |= {"x": {"names": list(info.x_names)}} if info.x_names else {}
    settings = {"task": known.name} if known else {}
    header = Header(
        "simulations", settings, Provenance({"simulations": fingerprint}, seed), attributes
    )
    for path, chosen in ((held_out, held), (trained_on, training)):
        if path is not None:
            write_stored(path, header, {"theta": block.theta[chosen], "x": block.x[chosen]}, force)
    return Training(settings.get("task"), modelled, len(training), len(held), packed.portable)


def _task_of(simulations: Path, name: str | None, theta: Array) -> Task | None:
    if name is None and stored_kind(simulations) == "simulations":
        name = read_header(simulations).settings.get("task")
    if name is None:
        log.warning("%s names no task, so the posterior has no prior to bound it.", simulations)
        return None
    task = task_named(name)
    if theta.shape[1] != len(task.names) or not task.prior.contains(theta).all():
        raise InputError(f"{simulations}: its θ are not from the prior of {name}. Check --task.")
    return task


def _split(info: RowsInfo, valid: Array, share: float, seed: int) -> tuple[Array, Array]:
    """The numbers of the held-out rows, and of the valid rows among the rest."""
    held = np.sort(np.random.default_rng(seed).permutation(info.n)[: round(share * info.n)])
    training = np.setdiff1d(valid, held)
    if not len(held) or len(training) < _FEWEST_TRAINING_ROWS:
        raise InputError(
            f"{info.label}: --share {share:g} holds out {len(held):,} rows and leaves "
            f"{len(training):,} to train on; it takes 1 and {_FEWEST_TRAINING_ROWS}. Simulate more."
        )
    return held, training
