"""Putting new rows through a calibrator's recipe, and refusing whatever would treat them unlike."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import open_rows
from cp4sbi_cli.inputs.rows import Expected, Role, Rows, RowsInfo, Source
from cp4sbi_cli.inputs.screening import screen
from cp4sbi_cli.pipeline.rows.posterior_source import (
    PosteriorSource,
    open_source,
    posterior_label,
    probe_draws,
)
from cp4sbi_cli.pipeline.rows.scorer import Scorer
from cp4sbi_cli.posteriors.plugin import UserCode, is_plugin
from cp4sbi_cli.posteriors.protocol import LoadOptions, Posterior
from cp4sbi_cli.rounds.neighbourhood import Observation
from cp4sbi_cli.scores.recipe import STORED, Recipe, same_draws
from cp4sbi_cli.scores.table import KDE_SCOTT


@dataclass(frozen=True)
class Weighing:
    """Of rows whose θ came from a proposal."""

    log_ratio: Array  # of prior over proposal, by row number; NaN for a row that is not kept
    near: Observation | None
    proposal: str  # the fingerprint of the posterior that gave the densities, if one did


@dataclass(frozen=True)
class Opened:
    """An input that is ready for `run_blocks(scorer, rows, kept, …)`."""

    scorer: Scorer
    rows: Rows
    kept: Array  # the numbers of its valid rows
    dropped: int
    caveats: tuple[str, ...]
    weighing: Weighing | None = None
    share: range | None = None  # where no more than a shard's rows were screened


@dataclass(frozen=True)
class Replay:
    """A recipe with the very posterior and score that it was made from."""

    recipe: Recipe
    posterior: Posterior | None
    custom_score: UserCode | None

    @classmethod
    def of(
        cls,
        recipe: Recipe,
        label: str,
        posterior: PosteriorSource | None,
        score: str | None,
        loading: LoadOptions,
    ) -> "Replay":
        """`label` names the calibrator in messages; `score` is the user's own, if it has one."""
        if posterior is None and recipe.posterior != STORED:
            raise InputError(
                f"{label} was made with a {recipe.posterior_kind} posterior. Pass it: --posterior."
            )
        if posterior is not None and recipe.posterior == STORED:
            raise InputError(
                f"{label} was made from stored draws, and new rows must be treated alike. "
                "Drop --posterior and put /draws in the input."
            )
        if loading.steps not in (None, recipe.steps):
            raise InputError(f"{label} was not made with --steps {loading.steps}. Drop it.")
        loading = replace(loading, steps=recipe.steps, sampler=recipe.sampler)
        opened = None if posterior is None else open_source(posterior, loading)
        if opened is not None and not same_posterior(recipe, opened):
            raise InputError(
                f"{posterior_label(posterior)} is not the posterior that {label} was calibrated "
                "for. Pass that one, or score and calibrate again with this one."
            )
        return cls(recipe, opened, _custom_score(recipe, label, score))

    @contextlib.contextmanager
    def open(self, source: Source, role: Role, reading: ReadOptions) -> Iterator[Opened]:
        """Open simulations, observations or references, and screen their rows."""
        recipe = self.recipe
        names = recipe.names if recipe.named else None
        stored = self.posterior is None
        expected = Expected(
            len(recipe.names), recipe.x_shape, names, recipe.x_names, stored, recipe.x_dtype
        )
        with open_rows(source, role, expected, reading) as rows:
            info = rows.info
            columns = None if info.dim is None else theta_columns(recipe, info)
            draw_columns = None
            if stored:
                _check_stored(recipe, info, needs_truth=role == "simulations")
                draw_columns = stored_columns(recipe, info, columns)
            scorer = Scorer(recipe, self.posterior, self.custom_score, columns, draw_columns)
            screened = screen(
                rows,
                simulations=role == "simulations",
                prior=scorer.prior,
                columns=columns if info.has_theta else None,
                nan_padding=self.posterior is not None and self.posterior.info.nan_padding,
                draw_columns=draw_columns,
                network=self.posterior is not None and self.posterior.info.x_dtype == "float32",
                known_x=recipe.probe[0] if recipe.probe else None,
            )
            yield Opened(scorer, rows, screened.kept, screened.dropped, screened.caveats)


def by_name(label: str, found: Sequence[str], wanted: Sequence[str]) -> tuple[int, ...]:
    """Where each wanted parameter is among an input's columns."""
    if missing := [name for name in wanted if name not in found]:
        raise InputError(
            f"{label} has no parameter {', '.join(missing[:10])}; it has {', '.join(found[:20])}. "
            "Named columns are matched by name, so give them the same names."
        )
    return tuple(found.index(name) for name in wanted)


def theta_columns(recipe: Recipe, info: RowsInfo) -> tuple[int, ...]:
    """The columns of an input's θ that the recipe's posterior models, in its order."""
    return _columns(recipe, info.label, info.dim, info.names)


def stored_columns(
    recipe: Recipe, info: RowsInfo, columns: tuple[int, ...] | None
) -> tuple[int, ...]:
    """The same for its stored draws, which the reader has put in the order of θ."""
    if columns is not None and info.draws_dim == info.dim:
        return columns
    return _columns(recipe, f"{info.label} (its draws)", info.draws_dim, info.draws_names)


def _columns(
    recipe: Recipe, label: str, dim: int | None, names: tuple[str, ...] | None
) -> tuple[int, ...]:
    own = tuple(range(len(recipe.names)))
    if names and recipe.named:
        return by_name(label, names, recipe.names)
    if dim == recipe.input_dim == len(own) and recipe.input_columns != own:
        raise InputError(
            f"{label} does not name its parameters, and the calibration file's order differed "
            f"from the posterior's. Name the columns: {', '.join(recipe.names[:20])}."
        )
    if dim not in (recipe.input_dim, len(own)):
        raise InputError(f"{label} has {dim} parameters, but the calibrator has {len(own)}.")
    return own if dim == len(own) else recipe.input_columns


def same_posterior(recipe: Recipe, posterior: Posterior) -> bool:
    if recipe.posterior not in (posterior.info.fingerprint, posterior.info.former_fingerprint):
        return False
    if recipe.probe is None:
        return True
    x = np.array(recipe.probe[0], dtype=recipe.x_dtype).reshape(recipe.x_shape)
    return same_draws(recipe.probe[1], tuple(probe_draws(posterior, x).ravel().tolist()))


def _custom_score(recipe: Recipe, label: str, spec: str | None) -> UserCode | None:
    if recipe.custom_score is None:
        scott = (recipe.targets[0].score, recipe.bandwidth) == ("kde", "scott")
        if spec not in (None, recipe.targets[0].score, KDE_SCOTT if scott else None):
            raise InputError(f"{label} was made with the {recipe.targets[0].score} score.")
        return None
    # A stored file never chooses what code runs, so the user names it again.
    if spec is None or not is_plugin(spec):
        raise InputError(f"{label} was made with your own score. Pass it: --score file.py:name.")
    code = UserCode(spec)
    if code.fingerprint != recipe.custom_score:
        raise InputError(f"{spec} is not the score that {label} was made with, or was edited.")
    return code


def _check_stored(recipe: Recipe, info: RowsInfo, needs_truth: bool) -> None:
    reshaped = recipe.reshaped
    needed = max(0 if reshaped else recipe.all_draws, recipe.repair.pilot if recipe.repair else 0)
    if info.n_draws < needed:
        raise InputError(
            f"{info.label} has {info.n_draws:,} draws per row, but the calibrator was made from "
            f"{needed:,}. Store at least as many, or calibrate with fewer --draws."
        )
    if recipe.sampler == 1 and info.n_draws >= 2 * needed:
        log.warning(
            "This calibrator thins the draws in %s by a stride, which can keep only some walkers "
            "of a flattened chain. Score and calibrate again, or shuffle the draws.",
            info.label,
        )
    if not reshaped and any(target.score == "hpd" for target in recipe.targets):
        if not info.has_draws_log_prob:
            raise InputError(f"{info.label} has no /draws_log_prob, which the hpd score needs.")
        if needs_truth and not info.has_theta_log_prob:
            raise InputError(f"{info.label} has no /theta_log_prob, which the hpd score needs.")
