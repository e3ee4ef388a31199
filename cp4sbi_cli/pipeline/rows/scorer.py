"""The row code. Calibration rows, test rows and observations all pass through it alike."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import TypeVar

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, nest
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.precision import as_float32
from cp4sbi_cli.inputs.rows import Block
from cp4sbi_cli.parameters.marginals import GROUP, summarise_marginals
from cp4sbi_cli.pipeline.rows.bounds import stated_prior, stored_inside
from cp4sbi_cli.posteriors.drawing import Drawn, canonical_bytes, draw, row_rng
from cp4sbi_cli.posteriors.plugin import UserCode, call_user
from cp4sbi_cli.posteriors.protocol import Conditional, Posterior, Prior
from cp4sbi_cli.posteriors.repaired import Repairing, Unrepaired
from cp4sbi_cli.repairs.density import Move
from cp4sbi_cli.scores.protocol import Evidence, ScoreFunction
from cp4sbi_cli.scores.recipe import Recipe
from cp4sbi_cli.scores.summaries import kept_x, summarise_scores
from cp4sbi_cli.scores.table import CUSTOM, LOG_DENSITIES, score_functions
from cp4sbi_cli.scores.targets import JOINT, Target

# Of draws held at once while a block is summarised. More rows than these gain nothing.
_VALUES_IN_MEMORY, _ROWS_IN_MEMORY = 2**20, 48

_T = TypeVar("_T")


@dataclass(frozen=True)
class RowTarget:
    """One row's posterior, seen through one target and its score."""

    draws: Array  # (M, k) the draws ranked against; empty for a flagged row
    draw_scores: Array  # (M,)
    theta: Array | None  # (k,) the true value, where the input has one
    theta_score: float  # NaN where it is unknown
    # The score before the cut to the support. None for `hpd` from stored log-densities, which
    # are known at the stored points only.
    function: ScoreFunction | None
    contains: Callable[[Array], Array]  # (n, k) → (n,) in the prior's support, as far as known

    def score(self, points: Array) -> Array:
        """(n, k) → (n,) s(·; x); +inf outside the prior's support."""
        if self.function is None:
            raise InputError(
                "Stored log-densities give the hpd score at the stored points only. "
                "Score with --score kde, or with a --posterior."
            )
        scores = _cut_score(self.function, self.contains, points)
        # Far from the draws, a network overflows and a formula leaves its domain: no mass.
        scores[np.isnan(scores)] = np.inf
        return scores


@dataclass(frozen=True)
class Row:
    x: Array  # as `Scorer.kept` gives it
    theta: Array | None  # (d,) in the posterior's order
    conditional: Conditional | None  # None for stored draws, unless a repair reshapes them
    drawn: Drawn
    targets: dict[str, RowTarget]
    raw: "Raw | None" = None  # where a repair changes the posterior


@dataclass(frozen=True)
class Raw:
    """A row as it is without the repair, worked out if it is asked for."""

    repaired: "Scorer"
    block: Block
    i: int

    @cached_property
    def scorer(self) -> "Scorer":
        """With the score that comes nearest, and no more draws than are stored."""
        recipe, block = self.repaired.recipe, self.block
        assert recipe.repair is not None
        if recipe.repair.reshapes and not recipe.repair.correction.dense:
            targets = (replace(t, score="kde") if t.score == "hpd" else t for t in recipe.targets)
            n = (
                recipe.draws
                if block.draws is None
                else min(recipe.draws, block.draws.shape[1] // 2)
            )
            recipe = replace(
                recipe, targets=tuple(targets), draws=n, fit_draws=n, bandwidth="adaptive"
            )
        return replace(self.repaired, recipe=replace(recipe, repair=None))

    @cached_property
    def row(self) -> Row:
        return self.scorer.row(self.block, self.i)


@dataclass(frozen=True)
class Scorer:
    """A recipe at work on one input. It pickles, and called on a block it is `score`'s task."""

    recipe: Recipe
    posterior: Posterior | None  # None: the blocks carry draws
    custom_score: UserCode | None
    columns: tuple[int, ...] | None  # of the input's θ or reference draws that the posterior models
    draw_columns: tuple[int, ...] | None  # the same, of its stored draws

    def __call__(self, block: Block) -> Arrays:
        parts = [self.summarise(rows) for rows in self.batches(block)]
        return {"row": block.row, **join_blocks(parts)}

    def batches(self, block: Block) -> Iterator[list[Row]]:
        """A block's rows, drawn as many at a time as memory allows."""
        width = sum(len(target.columns) + 1 for target in self.recipe.targets)
        step = min(max(_VALUES_IN_MEMORY // (self.recipe.draws * width), 1), _ROWS_IN_MEMORY)
        for start in range(0, len(block.row), step):
            yield self._rows(block, range(start, len(block.row))[:step])

    @property
    def self_contained(self) -> bool:
        """Whether a row runs no code of torch's or of the user's."""
        return self.custom_score is None and (not self.posterior or self.posterior.info.portable)

    @cached_property
    def prior(self) -> Prior | None:
        return stated_prior(self.recipe.bounds, self.posterior)

    def kept(self, x: Array) -> Array:
        """x as it is stored and known by: the same from a float32 file, where that will do."""
        return x if self.recipe.x_needs_float64 else as_float32(x)

    def bounds(self, target: Target) -> tuple[Array, Array]:
        """(k,) and (k,): a box around the target's support, infinite where none is known."""
        unbounded = np.full(len(self.recipe.names), np.inf)
        low, high = (self.prior.low, self.prior.high) if self.prior else (-unbounded, unbounded)
        return target.select(low, -np.inf), target.select(high, np.inf)

    def parameters(self, theta: Array) -> Array:
        """(n, ·) θ as the input has it → (n, d) as the posterior does."""
        theta = theta[:, self.columns]
        if self.prior is None:
            return theta
        # A value on the prior's edge may have been rounded to just outside it.
        edge = np.clip(theta, self.prior.low, self.prior.high)
        return np.where(np.abs(edge - theta) <= 1e-6 * np.abs(edge), edge, theta)

    def row(self, block: Block, i: int) -> Row:
        """Draw for row i of a block, and build each target's score."""
        return self._rows(block, range(i, i + 1))[0]

    def _rows(self, block: Block, span: range) -> list[Row]:
        """Each stage is a loop of its own: short NumPy calls run twice as fast when they repeat."""
        part = slice(span.start, span.stop)
        kept = self.kept(block.x[part])
        theta = None if block.theta is None else self.parameters(block.theta[part])
        known = np.full(len(span), np.nan)
        if theta is not None and block.theta_log_prob is not None:
            known = -block.theta_log_prob[part]
        rngs = [row_rng(self.recipe.seed, x) for x in kept]

        def each(stage: Callable[[int, int], _T]) -> list[_T]:
            done = []
            for j, i in enumerate(span):
                try:
                    done.append(stage(j, i))
                except InputError as error:
                    raise InputError(f"Row {block.row[i]}: {error}") from error
            return done

        def scored(j: int, i: int) -> Row:
            (conditional, drawn), truth = draws[j], None if theta is None else theta[j]
            score = float(known[j]) + drawn.log_acceptance
            targets = self._targets(block.x[i], truth, score, conditional, drawn)
            raw = Raw(self, block, i) if self.recipe.repaired else None
            return Row(kept[j], truth, conditional, drawn, targets, raw)

        given = each(lambda j, i: self._given(block, i, rngs[j]))
        draws = each(lambda j, _: self._draw(given[j]))
        return each(scored)

    def more_draws(self, row: Row, target: Target, n: int, rng: np.random.Generator) -> Array:
        """Up to n further draws (·, k) inside the support; none from stored draws."""
        if row.conditional is None:
            return np.empty((0, len(target.columns)))
        return target.values(draw(row.conditional, self.prior, n, rng).theta, self.recipe.names)

    def summarise(self, rows: Sequence[Row]) -> Arrays:
        """The rows in the layout of a scores file; `Scored.of` reads it."""
        embeddings = [row.conditional and row.conditional.embedding for row in rows]
        embedding = np.array([() if e is None else e for e in embeddings], dtype=np.float32)
        arrays = {
            "row_hash": np.array([row_hash(row.theta, row.x) for row in rows], dtype=np.uint64),
            "x": kept_x(np.stack([row.x for row in rows]), embedded=embedding.size > 0),
            "embedding": embedding,
            "log_acceptance": np.array([row.drawn.log_acceptance for row in rows]),
            "flagged": np.array([row.drawn.flagged for row in rows]),
        }
        # Targets of one size and score are summarised as if they were further rows.
        for _, run in groupby(self.recipe.targets, lambda t: (len(t.columns), t.score)):
            alike, n = list(run), len(rows)
            seen = [row.targets[target.name] for target in alike for row in rows]
            for name, array in self._summarise_target(alike[0], seen).items():
                arrays |= {f"{t.group}/{name}": array[i * n :][:n] for i, t in enumerate(alike)}
        if self.recipe.marginal_bounds is not None:
            joint, names = self.recipe.target(JOINT), self.recipe.names
            draws = [None if r.drawn.flagged else joint.values(r.drawn.theta, names) for r in rows]
            arrays |= nest(GROUP, summarise_marginals(draws, arrays[f"{joint.group}/theta"]))
        return arrays

    def _summarise_target(self, target: Target, seen: Sequence[RowTarget]) -> Arrays:
        k = len(target.columns)
        draws = np.full((len(seen), k, self.recipe.draws), np.nan)
        draw_scores = np.full((len(seen), self.recipe.draws), np.nan)
        theta = np.full((len(seen), k), np.nan)
        for i, one in enumerate(seen):
            if len(one.draws):
                draws[i], draw_scores[i] = one.draws.T, one.draw_scores
            if one.theta is not None:
                theta[i] = one.theta
        scores = np.array([one.theta_score for one in seen])
        mean = draws.mean(axis=2)
        draws -= mean[:, :, None]
        spread = np.sqrt(np.einsum("ijk,ijk->ij", draws, draws) / self.recipe.draws)
        summary = summarise_scores(scores, draw_scores, target.score in LOG_DENSITIES)
        return {**summary, "theta": theta, "mean": mean, "spread": spread}

    def unrepaired(self, block: Block, i: int) -> Unrepaired:
        """The posterior of row i as it was given, with the row's random stream."""
        return self._given(block, i, row_rng(self.recipe.seed, self.kept(block.x[i])))

    def _given(self, block: Block, i: int, rng: np.random.Generator) -> Unrepaired:
        x = block.x[i]
        conditional = self.posterior.given(x) if self.posterior else None
        return Unrepaired(x, self.prior, conditional, partial(self._stored, block, i, rng), rng)

    def _draw(self, row: Unrepaired) -> tuple[Conditional | None, Drawn]:
        repair, n = self.recipe.repair, self.recipe.all_draws
        if repair is not None and repair.changes:
            return Repairing.of(repair.correction, row)(n)
        drawn = row.draws(n)
        if drawn.theta.shape[1] != len(self.recipe.names):
            raise InputError(
                f"the posterior drew {drawn.theta.shape[1]} parameters, "
                f"not {len(self.recipe.names)}."
            )
        return row.conditional, drawn

    def _stored(
        self, block: Block, i: int, rng: np.random.Generator, n: int, move: Move | None
    ) -> Drawn:
        assert block.draws is not None
        draws = block.draws[i][:, self.draw_columns]
        log_prob = None if block.draws_log_prob is None else block.draws_log_prob[i]
        if move is not None:
            draws, log_prob = move(draws), None
        counts = n, min(self.recipe.fit_draws, n // 2)
        thinning = rng if self.recipe.sampler > 1 else None
        return stored_inside(draws, log_prob, self.prior, counts, thinning)

    def _targets(
        self,
        x: Array,
        theta: Array | None,
        known_score: float,
        conditional: Conditional | None,
        drawn: Drawn,
    ) -> dict[str, RowTarget]:
        recipe, n_fit = self.recipe, self.recipe.fit_draws
        if drawn.flagged:
            return {target.name: self._flagged(target, theta) for target in recipe.targets}
        density = None
        if conditional is not None and any(target.score == "hpd" for target in recipe.targets):
            density = partial(_density, conditional, self._unpermute, drawn.log_acceptance)
        values = {target: target.values(drawn.theta, recipe.names) for target in recipe.targets}
        built_in = {
            target: (
                target.score,
                Evidence(x, own[:n_fit], density, recipe.tails, recipe.bandwidth),
            )
            for target, own in values.items()
            if target.score != CUSTOM and (density or target.score != "hpd")
        }
        functions = dict(zip(built_in, score_functions([*built_in.values()]), strict=True))
        for target in (target for target in values if target.score == CUSTOM):
            functions[target] = partial(self._custom, values[target][:n_fit], x.astype(np.float64))
        return {
            target.name: self._scored(target, functions.get(target), own, drawn, theta, known_score)
            for target, own in values.items()
        }

    def _flagged(self, target: Target, theta: Array | None) -> RowTarget:
        """Every point of the support is as good as any other."""
        point = None if theta is None else target.values(theta[None], self.recipe.names)[0]
        nothing, contains = np.empty((0, len(target.columns))), self._supports[target.name]
        return RowTarget(nothing, np.empty(0), point, 0.0, _flat_score, contains)

    def _scored(
        self,
        target: Target,
        function: ScoreFunction | None,
        values: Array,
        drawn: Drawn,
        theta: Array | None,
        known_score: float,
    ) -> RowTarget:
        contains, n_fit = self._supports[target.name], self.recipe.fit_draws
        truth = None if theta is None else target.values(theta[None], self.recipe.names)
        point = None if truth is None else truth[0]
        if function is not None and target.score != "hpd":
            draw_scores = function(values[n_fit:])
        else:
            assert drawn.log_prob is not None
            draw_scores = -drawn.log_prob[n_fit:]
        if not np.isfinite(draw_scores).all():
            raise InputError("the score of one of the posterior's own draws is NaN or infinite.")
        if function is not None and truth is not None:
            known_score = _cut_score(function, contains, truth)[0]
            if np.isnan(known_score):
                if target.score == CUSTOM or self.recipe.posterior_kind == "plugin":
                    raise InputError("your code gave NaN for the true θ. It must give a number.")
                known_score = np.inf
        return RowTarget(values[n_fit:], draw_scores, point, known_score, function, contains)

    def _custom(self, draws: Array, x: Array, points: Array) -> Array:
        assert self.custom_score is not None
        code = self.custom_score
        scores = call_user(code.spec, (len(points),), code.function, points, draws, x)
        if np.isneginf(scores).any():
            raise InputError(f"{code.spec} returned −inf. A score must be bounded below.")
        return scores

    @cached_property
    def _unpermute(self) -> Array:
        """Puts the columns of a target that is all of θ back in the posterior's order."""
        whole = next(t for t in self.recipe.targets if t.is_whole(len(self.recipe.names)))
        return np.argsort(whole.columns)

    @cached_property
    def _supports(self) -> dict[str, Callable[[Array], Array]]:
        return {
            target.name: partial(_in_prior, self.prior, self._unpermute)
            if self.prior is not None and target.is_whole(len(self.recipe.names))
            else partial(_in_box, *self.bounds(target))
            for target in self.recipe.targets
        }


def join_blocks(blocks: Sequence[Arrays]) -> Arrays:
    """Blocks of the same shapes, one after another."""
    if len(blocks) == 1:
        return blocks[0]
    return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}


def _cut_score(function: ScoreFunction, contains: Callable[[Array], Array], points: Array) -> Array:
    inside = contains(points)
    if len(points) and inside.all():
        return np.array(function(points), np.float64)
    scores = np.full(len(points), np.inf)
    if inside.any():
        scores[inside] = function(points[inside])
    return scores


def _flat_score(points: Array) -> Array:
    return np.zeros(len(points))


def _density(conditional: Conditional, order: Array, log_acceptance: float, points: Array) -> Array:
    return conditional.log_prob(points[:, order]).astype(np.float64) - log_acceptance


def _in_prior(prior: Prior, order: Array, points: Array) -> Array:
    return prior.contains(points[:, order])


def _in_box(low: Array, high: Array, points: Array) -> Array:
    return np.all((points >= low) & (points <= high), axis=1)


def row_hash(theta: Array | None, x: Array) -> int:
    """What recognises a simulation in any file. `theta` is (d,), in the posterior's order."""
    # θ is rounded, so that a file which holds it in float32 has the same simulations.
    with np.errstate(over="ignore"):
        start = b"" if theta is None else canonical_bytes(theta.astype(np.float32))
    return int.from_bytes(hashlib.sha256(start + canonical_bytes(x.ravel())).digest()[:8], "little")
