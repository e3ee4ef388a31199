"""Input rows as the rest of the tool sees them, whatever form they were saved in."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike

from cp4sbi_cli.arrays import Array, PathLike

# One file, several files that form one set, or arrays under their usual dataset names
# ("theta", "x", "draws", "draws_log_prob", "theta_log_prob", "reference_draws", "names").
# Also a DataFrame, a tuple (theta, x) of simulations, or a bare array of observations or points.
Source: TypeAlias = (
    PathLike | Sequence[PathLike] | Mapping[str, ArrayLike] | tuple[ArrayLike, ...] | ArrayLike
)

# simulations: θ and x. observations: x, and θ if it is there.
# reference: x and reference draws. points: θ alone.
Role: TypeAlias = Literal["simulations", "observations", "reference", "points"]


@dataclass(frozen=True)
class Expected:
    """What the posterior or the calibrator says about the rows; it settles ambiguous shapes."""

    dim: int | None = None
    x_shape: tuple[int, ...] | None = None
    names: tuple[str, ...] | None = None
    x_names: tuple[str, ...] | None = None
    draws: bool = False  # the input must carry the posterior as stored draws
    x_dtype: str = "float32"  # or "float64"


@dataclass(frozen=True)
class Block:
    """Some rows in memory. What the input lacks, or its role does not need, is None."""

    row: Array  # (B,) int64 row numbers in the whole input
    x: Array  # (B, …) of `Expected.x_dtype`; (B, 0) for points
    theta: Array | None = None  # (B, d) float64
    draws: Array | None = None  # (B, S, d) float64, equally weighted
    draws_log_prob: Array | None = None  # (B, S)
    theta_log_prob: Array | None = None  # (B,)
    reference_draws: Array | None = None  # (B, K, d) float64
    effective_draws: Array | None = None  # (B,) behind draws that were resampled; else inf
    proposal_log_prob: Array | None = None  # (B,) where θ came from a proposal
    prior_log_prob: Array | None = None  # (B,) the same, if the input gives it


@dataclass(frozen=True)
class RowsInfo:
    """The shape of an input."""

    label: str  # how messages name it
    n: int
    x_shape: tuple[int, ...]
    x_names: tuple[str, ...] | None
    dim: int | None  # columns of θ (or of the reference draws); None if it has neither
    names: tuple[str, ...] | None  # None where the input names no parameters
    has_theta: bool
    n_draws: int  # stored draws per row; 0 unless they were asked for
    draws_dim: int | None  # their columns: fewer than dim for a posterior over a subset
    draws_names: tuple[str, ...] | None
    has_draws_log_prob: bool
    has_theta_log_prob: bool
    row_bytes: int  # memory that one row takes in a Block
    x_dtype: str = "float32"
    caveats: tuple[str, ...] = ()  # doubts about the guarantee that its form raises
    proposed: bool = False  # it has `proposal_log_prob`
    # The observations that its files were proposed for, each shaped as one x.
    near: tuple[Array, ...] = field(default=(), compare=False)


class Rows(Protocol):
    """An open input, read a block at a time."""

    @property
    def info(self) -> RowsInfo: ...

    def read(self, rows: Array, *, draws: bool = True, exact: bool = False) -> Block:
        """The rows with these increasing numbers; without draws and theirs unless `draws`.

        `exact` gives x as float64, whatever the posterior takes.
        """

    def locate(self, row: int) -> str:
        """How a message names a row: "sims.h5: row 7", counted within its own file."""

    def window(self, span: range) -> "Rows":
        """These rows, numbered from 0. `locate` still names them as their files do."""

    def fingerprint(self, exact: bool = False, sampled: bool = False) -> str:
        """A hash of the contents, with x as float32 unless `exact`, in bounded memory.

        If `sampled`, some rows stand for each array that is large.
        """


def first_of(rows: Rows, marked: Array) -> str:
    """How a message names the (N,) marked rows."""
    others = int(marked.sum()) - 1
    return rows.locate(int(marked.argmax())) + (f" (like {others:,} more)" if others else "")
