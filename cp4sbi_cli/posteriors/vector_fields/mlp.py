"""sbi's default vector-field network, as a program for the engine that runs the flows.

h = gelu(merge(gelu(input(θ)), gelu(condition(x))))
h = layer_norm(gelu(linear(h)) + time(t) + h)    for each layer
output(h)
"""

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays
from cp4sbi_cli.posteriors.tuned.engine import runner
from cp4sbi_cli.posteriors.tuned.interpreter import gelu
from cp4sbi_cli.posteriors.tuned.layers import Dense
from cp4sbi_cli.posteriors.tuned.program import GELU_SCALE, Op, ProgramWriter

# The factor by which the engine's GELU is too large.
_GAIN = 2 * GELU_SCALE


class Mlp:
    """The network at a fixed list of times. Each norm's gain and bias move into what follows."""

    def __init__(self, weights: Arrays, time_codes: Array) -> None:
        w = {name: array.astype(float) for name, array in weights.items()}
        width, dim = w["input_weight"].shape
        waves = np.sin(time_codes[:, None] * w["time_frequency"] + w["time_phase"])
        time = waves @ w["time_weight"].T + w["time_bias"]
        of_theta, of_x = np.split(w["merge_weight"] / _GAIN, [width], axis=1)
        self._condition = _scaled(w["condition_weight"], w["condition_bias"])
        self._merge = _scaled(of_x, w["merge_bias"])

        writer = ProgramWriter(dim)
        hidden, new = writer.reserve(width), writer.reserve(width)
        writer.dense(Op.GELU, new, writer.points, *_scaled(w["input_weight"], w["input_bias"]))
        writer.dense(Op.GELU, hidden, new, *_scaled(of_theta, np.zeros(width)), context=0)
        gain, bias, added = np.full(width, 1 / _GAIN), np.zeros(width), []
        for i, weight in enumerate(w["layer_weight"]):
            layer = _scaled(weight * gain, weight @ bias + w["layer_bias"][i])
            writer.dense(Op.GELU, new, hidden, *layer)
            constants = [*_GAIN * gain, _GAIN**2 * w["norm_epsilon"][i]]
            writer.add(Op.NORMALISE, hidden, new, constants, context=(i + 1) * width)
            added.append(_GAIN * (time + bias))
            gain, bias = w["norm_weight"][i], w["norm_bias"][i]
        weight = w["output_weight"]
        output = weight * gain, weight @ bias + w["output_bias"]
        writer.dense(Op.LINEAR, writer.points, hidden, *output)
        self._run = runner(writer.finish(writer.points))
        self._added = np.hstack(added).astype(np.float32)  # (times, layers · width)

    def context(self, embedded: Array) -> Array:
        """(k,) embedded x → what it adds in the merge layer."""
        return self._merge(gelu(self._condition(embedded)))

    def __call__(self, inputs: Array, context: Array, time: int) -> Array:
        """(d, n) → (d, n), at the time with this index."""
        points = inputs.astype(np.float32, order="C")
        self._run(np.concatenate([context, self._added[time]], dtype=np.float32), points)
        return points


def _scaled(weight: Array, bias: Array) -> Dense:
    """A layer that a GELU follows."""
    return Dense(*((GELU_SCALE * part).astype(np.float32) for part in (weight, bias)))
