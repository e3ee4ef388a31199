"""sbi's masked autoregressive flow (Papamakarios et al., 2017).

Sampling usually costs d passes through each network. Here the hidden units are sorted by degree
(how many coordinates they may see) and each is computed once, as soon as its inputs are known.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, unnest
from cp4sbi_cli.posteriors.tuned.engine import runner
from cp4sbi_cli.posteriors.tuned.flow import Flow
from cp4sbi_cli.posteriors.tuned.layers import Dense
from cp4sbi_cli.posteriors.tuned.program import NO_CONTEXT, Op, Program, ProgramWriter


@dataclass(frozen=True)
class _Made:
    """One transform, with the permutations before it folded into its weights."""

    order: Array  # (d,) the coordinates, in autoregressive order
    degrees: Array  # (H,) increasing
    context: Dense
    hidden: list[Dense]
    output: Dense  # (unconstrained scale, shift) of coordinate 0, of coordinate 1, …


def build_maf(dim: int, settings: dict[str, Any], arrays: Arrays) -> Flow:
    """The flow that sbi.reading.flows described."""
    mades, order = [], np.arange(dim)
    for index in range(settings["transforms"]):
        stored = unnest(str(index), arrays)
        mades.append(_sorted(stored, settings["hidden_layers"], order))
        order = order[stored["permutation"]]
    context = Dense.stack([made.context for made in mades])
    least_scale = settings["least_scale"]
    return Flow(
        dim,
        lambda embedded: np.tanh(context(embedded)),
        runner(_to_noise(dim, mades, least_scale)),
        runner(_from_noise(dim, mades, least_scale)),
    )


def _sorted(stored: Arrays, hidden_layers: int, order: Array) -> _Made:
    units = np.argsort(stored["degrees"], kind="stable")
    place = np.argsort(order)
    hidden = [
        Dense.read(stored, f"hidden/{i}").part(units, units if i else place)
        for i in range(hidden_layers)
    ]
    outputs = (2 * place[:, None] + np.arange(2)).ravel()
    output = Dense.read(stored, "output").part(outputs, units)
    context = Dense.read(stored, "context").part(units, slice(None))
    return _Made(order, stored["degrees"][units], context, hidden, output)


def _to_noise(dim: int, mades: list[_Made], least_scale: float) -> Program:
    writer, layers, outputs = _table(dim, mades[0])
    width = len(layers[0])
    for index, made in enumerate(mades):
        _hidden_units(writer, made, layers, slice(0, width), index * width)
        writer.dense(Op.LINEAR, outputs, layers[-1], *made.output)
        writer.add(Op.AFFINE, writer.points, outputs, [least_scale])
    writer.add(Op.GAUSSIAN, writer.points)
    return writer.finish(writer.points)


def _from_noise(dim: int, mades: list[_Made], least_scale: float) -> Program:
    writer, layers, outputs = _table(dim, mades[0])
    writer.add(Op.GAUSSIAN, writer.points)
    for index, made in reversed(list(enumerate(mades))):
        starts = np.searchsorted(made.degrees, np.arange(dim + 1)).tolist()
        for known, coordinate in enumerate(made.order.tolist()):
            units = slice(starts[known], starts[known + 1])
            _hidden_units(writer, made, layers, units, index * len(layers[0]))
            pair = made.output.part(slice(2 * coordinate, 2 * coordinate + 2), slice(units.stop))
            writer.dense(Op.LINEAR, outputs[:2], layers[-1][: units.stop], *pair)
            target = writer.points[coordinate : coordinate + 1]
            writer.add(Op.INVERSE_AFFINE, target, outputs[:2], [least_scale])
    return writer.finish(writer.points)


def _table(dim: int, made: _Made) -> tuple[ProgramWriter, list[range], range]:
    writer = ProgramWriter(dim)
    return writer, [writer.reserve(len(made.degrees)) for _ in made.hidden], writer.reserve(2 * dim)


def _hidden_units(
    writer: ProgramWriter, made: _Made, layers: list[range], units: slice, context: int
) -> None:
    """Compute these units of every hidden layer, given all the units before them."""
    source, context = writer.points, context + units.start
    for rows, layer in zip(layers, made.hidden, strict=True):
        writer.dense(Op.TANH, rows[units], source, *layer.part(units, slice(len(source))), context)
        source, context = rows[: units.stop], NO_CONTEXT
