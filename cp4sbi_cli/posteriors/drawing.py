"""One row's draws: its random stream, and the cut to the prior's support."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.protocol import Conditional, Prior

ATTEMPTS_PER_DRAW = 500
_VALUES_PER_ROUND = 2**19


@dataclass(frozen=True)
class Drawn:
    """Draws inside the prior's support."""

    theta: Array  # (S, d); fewer than were asked for if the row is flagged
    log_prob: Array | None  # (S,) normalised over the support
    log_acceptance: float = 0.0  # log of the posterior's mass inside the support
    flagged: bool = False  # the attempts ran out


def canonical_bytes(values: Array) -> bytes:
    """As float32 where that holds every value, else as float64; one pattern for 0, one for NaN."""
    single = values.dtype == np.float32
    if not single:
        with np.errstate(over="ignore"):
            single = np.array_equal(values.astype(np.float32), values, equal_nan=True)
    plain = (values + 0.0).astype("<f4" if single else "<f8", copy=False)
    plain[plain != plain] = np.nan
    return plain.tobytes()


def row_rng(seed: int, x: Array, purpose: str = "draws") -> np.random.Generator:
    """The random stream of one x, wherever that x stands in whichever file."""
    key = hashlib.sha256(f"{seed}:{purpose}:".encode() + canonical_bytes(x.ravel())).digest()
    return np.random.Generator(np.random.SFC64(np.frombuffer(key, "<u4")))


def draw(conditional: Conditional, prior: Prior | None, n: int, rng: np.random.Generator) -> Drawn:
    """n draws inside the support, whose mass is estimated from the rejections on the way."""
    thetas: list[Array] = []
    log_probs: list[Array] = []
    accepted = attempts = 0
    size = n
    while size:
        theta, log_prob = conditional.sample(size, rng)
        inside = np.isfinite(theta).all(axis=1) if prior is None else prior.contains(theta)
        if log_prob is not None:
            inside = inside & np.isfinite(log_prob)
        if not inside.all():
            theta = theta.T.compress(inside, axis=1).T
            log_prob = None if log_prob is None else log_prob[inside]
        thetas.append(theta)
        if log_prob is not None:
            log_probs.append(log_prob.astype(np.float64))
        accepted += len(thetas[-1])
        attempts += size
        size = min(_next_round(n, accepted, attempts), _VALUES_PER_ROUND // theta.shape[1])
    log_acceptance = math.log(max(accepted, 1) / attempts)
    kept = _joined(thetas)[:n].astype(np.float64)
    density = _joined(log_probs)[:n] - log_acceptance if log_probs else None
    return Drawn(kept, density, log_acceptance, flagged=accepted < n)


def _joined(rounds: list[Array]) -> Array:
    return rounds[0] if len(rounds) == 1 else np.concatenate(rounds)


def _next_round(n: int, accepted: int, attempts: int) -> int:
    """How many more attempts to make; 0 when the row is complete or hopeless."""
    missing = n - accepted
    hopeful = (accepted + 3 * math.sqrt(accepted) + 3) / attempts
    if missing <= 0 or hopeful * ATTEMPTS_PER_DRAW < 1:
        return 0
    rate = (accepted + 1) / (attempts + 1)
    # Two standard deviations to spare, so that a third round is rare.
    wanted = (missing + 2 * math.sqrt(missing * (1 - rate)) + 1) / rate
    return min(math.ceil(wanted), 8 * attempts, ATTEMPTS_PER_DRAW * n - attempts)
