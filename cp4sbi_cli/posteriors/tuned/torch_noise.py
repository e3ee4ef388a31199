"""The standard normals that torch draws on a CPU, without torch.

A zuko flow takes its noise from here, so it gives the same draws from arrays as from a pickle.
"""

import threading

import numpy as np

from cp4sbi_cli.arrays import Array

# How many draws sbi.running.direct asks of torch at a time.
BLOCK = 4096

# Making a Mersenne twister takes twenty times as long as seeding one.
_THREAD = threading.local()


def torch_noise(dim: int, n: int, rng: np.random.Generator) -> Array:
    """(d, n) float32, as torch gives them under sbi.running.runtime.seeded."""
    if not hasattr(_THREAD, "twister"):
        _THREAD.twister = np.random.RandomState(0)
    _THREAD.twister.seed(int(rng.integers(2**63)) % 2**32)
    noise = np.empty((dim, n), np.float32)
    for start in range(0, n, BLOCK):
        block = noise.T[start : start + BLOCK]
        block[:] = _normals(_THREAD.twister, block.size).reshape(block.shape)
    return noise


def _normals(twister: np.random.RandomState, n: int) -> Array:
    """By Box and Muller's method: in groups of 16, or in float64 pairs if there are fewer."""
    if n < 16:
        words = twister.randint(2**32, size=(2 * -(-n // 2), 2), dtype=np.uint32)
        turn, length = (((words[:, 0] % 2**21) * 2.0**32 + words[:, 1]) / 2**53).reshape(-1, 2).T
        return np.column_stack(_polar(length, turn)).ravel()[:n]
    whole, left = n - n % 16, n % 16
    words = twister.randint(2**24, size=n + 16 if left else n, dtype=np.uint32)
    # What is left over is drawn again, with the values before it, as one more group.
    uniform = np.concatenate([words[:whole], words[n:]], dtype=np.float32) / 2**24
    length, turn = uniform.reshape(-1, 2, 8).swapaxes(0, 1).copy()
    normals = np.hstack(_polar(length, turn)).ravel()
    normals[n - 16 : n] = normals[-16:]
    return normals[:n]


def _polar(length: Array, turn: Array) -> tuple[Array, Array]:
    radius, angle = np.sqrt(-2 * np.log(1 - length)), 2 * np.pi * turn
    return radius * np.cos(angle), radius * np.sin(angle)
