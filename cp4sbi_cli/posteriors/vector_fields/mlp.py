"""sbi's default vector-field network in float32 NumPy.

    h = gelu(merge(gelu(input(θ)), gelu(condition(x))))
    h = layer_norm(gelu(linear(h)) + time(t) + h)    for each layer
    output(h)

Activations are features × draws, with a last row of ones that folds each bias into its matrix.
"""

from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays

# gelu(z) ≈ z/2 · (1 + tanh(a·z + b·z³)), with a and b fitted to the least largest error, 3e-4.
# For v = ∛b·z that is v·(1 + tanh(v·(v² + _LINEAR))) / _GAIN: six passes over memory.
_CUBE_ROOT = 0.03470089 ** (1 / 3)
_LINEAR = np.float32(0.80015708 / _CUBE_ROOT)
_GAIN = 2 * _CUBE_ROOT

# Three buffers of this many values stay in a core's own cache.
_BLOCK_VALUES = 2**16


@dataclass(frozen=True)
class _Layer:
    matrix: Array  # (h, h + 1)
    skip: Array  # (h, 1) the gain of the layer norm before
    added: Array  # (times, h, 1) that norm's bias and the time's embedding
    epsilon: np.float32


class Mlp:
    """The network at a fixed list of times. Each norm's gain and bias move into what follows."""

    def __init__(self, weights: Arrays, time_codes: Array) -> None:
        w = {name: array.astype(float) for name, array in weights.items()}
        self._width = width = len(w["merge_bias"])
        waves = np.sin(time_codes[:, None] * w["time_frequency"] + w["time_phase"])
        time = waves @ w["time_weight"].T + w["time_bias"]
        self._input = _joined(w["input_weight"], w["input_bias"], _CUBE_ROOT)
        self._condition = _joined(w["condition_weight"], w["condition_bias"], _CUBE_ROOT)
        self._merge = _joined(w["merge_weight"][:, :width] / _GAIN, w["merge_bias"], _CUBE_ROOT)
        self._merge_condition = np.float32(w["merge_weight"][:, width:] * _CUBE_ROOT / _GAIN)
        self._layers = []
        gain, bias = np.full(width, 1 / _GAIN), np.zeros(width)
        for i, weight in enumerate(w["layer_weight"]):
            layer = _Layer(
                _joined(weight * gain, weight @ bias + w["layer_bias"][i], _CUBE_ROOT),
                (_GAIN * gain)[:, None].astype(np.float32),
                (_GAIN * (time + bias))[..., None].astype(np.float32),
                np.float32(_GAIN**2 * w["norm_epsilon"][i]),
            )
            self._layers.append(layer)
            gain, bias = w["norm_weight"][i], w["norm_bias"][i]
        weight = w["output_weight"]
        self._output = _joined(weight * gain, weight @ bias + w["output_bias"], 1)
        self._average = np.full(width, 1 / width, np.float32)

    def context(self, embedded: Array) -> Array:
        """(k,) embedded x → the merge layer's matrix, with all that x adds in its bias."""
        hidden = self._condition[:, :-1] @ embedded + self._condition[:, -1]
        _gelu(hidden, np.empty_like(hidden), hidden)
        merge = self._merge.copy()
        merge[:, -1] += self._merge_condition @ hidden
        return merge

    def __call__(self, inputs: Array, context: Array, time: int) -> Array:
        """(d, n) → (d, n), at the time with this index."""
        d, n = inputs.shape
        blocks = -(-n * self._width // _BLOCK_VALUES)
        size = 16 * -(-n // (16 * blocks))
        padded = np.ones((d + 1, blocks * size), np.float32)
        padded[:d, :n] = inputs
        buffers = _aligned((3, self._width + 1, size))
        buffers[0, -1] = 1
        parts = [
            self._block(padded[:, start : start + size], context, time, buffers)
            for start in range(0, n, size)
        ]
        return np.concatenate(parts, axis=1)[:, :n]

    def _block(self, inputs: Array, merge: Array, time: int, buffers: Array) -> Array:
        with_ones = buffers[0]
        hidden, new, spare = buffers[:, :-1]
        _gelu(np.matmul(self._input, inputs, out=new), spare, hidden)
        _gelu(np.matmul(merge, with_ones, out=new), spare, hidden)
        for layer in self._layers:
            _gelu(np.matmul(layer.matrix, with_ones, out=new), spare, new)
            hidden *= layer.skip
            hidden += new
            hidden += layer.added[time]
            hidden -= self._average @ hidden
            variance = np.einsum("ij,ij->j", hidden, hidden) * self._average[0]
            hidden *= 1 / np.sqrt(variance + layer.epsilon)
        return self._output @ with_ones


def _gelu(v: Array, spare: Array, out: Array) -> None:
    np.square(v, out=spare)
    spare += _LINEAR
    spare *= v
    np.tanh(spare, out=spare)
    spare += np.float32(1)
    np.multiply(v, spare, out=out)


def _joined(weight: Array, bias: Array, factor: float) -> Array:
    return (factor * np.column_stack([weight, bias])).astype(np.float32)


def _aligned(shape: tuple[int, ...]) -> Array:
    """An empty float32 array that starts on a cache line, so that vector loads never span two."""
    size = int(np.prod(shape))
    raw = np.empty(size + 16, np.float32)
    start = -raw.ctypes.data % 64 // 4
    return raw[start : start + size].reshape(shape)
