"""sbi's neural spline flow (Durkan et al., 2019): spline couplings between linear maps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cp4sbi_cli.arrays import Array, Arrays, unnest
from cp4sbi_cli.posteriors.tuned.engine import runner
from cp4sbi_cli.posteriors.tuned.flow import Flow
from cp4sbi_cli.posteriors.tuned.layers import Dense, build_layers
from cp4sbi_cli.posteriors.tuned.program import Op, Program, ProgramWriter


@dataclass(frozen=True)
class _Coupling:
    """A residual network that reads the first coordinates and gives splines for the rest."""

    first: Dense  # of the coordinates that it reads
    context: Dense  # of the embedded x; the two are added
    blocks: list[tuple[Dense, Dense]]
    output: Dense


def build_nsf(dim: int, settings: dict[str, Any], arrays: Arrays) -> Flow:
    """The flow that sbi.reading.flows described."""
    if max(settings["transforms"], settings.get("blocks", 0)) > len(arrays):
        raise ValueError("it has fewer layers than it declares")
    stored = [unnest(str(index), arrays) for index in range(settings["transforms"])]
    spline = [settings[name] for name in ("bound", "least_width", "least_height", "least_slope")]
    if dim == 1:
        return _one_dimensional(settings, stored, spline)

    blocks = range(settings["blocks"])
    couplings = [_coupling(one, blocks) for one in stored]
    shifts = Dense.stack([coupling.context for coupling in couplings])
    gates = Dense.stack([Dense.read(one, f"blocks/{i}/gate") for one in stored for i in blocks])

    def context(embedded: Array) -> Array:
        return np.concatenate([shifts(embedded), 1 / (1 + np.exp(-gates(embedded)))])

    maps = _linear_maps(dim, stored)
    return Flow(
        dim,
        context,
        runner(_program(couplings, maps, spline, inverse=False)),
        runner(_program(couplings, maps, spline, inverse=True)),
        float(sum(np.linalg.slogdet(linear.weight)[1] for linear in maps)),
    )


def _coupling(stored: Arrays, blocks: range) -> _Coupling:
    pairs = [
        (Dense.read(stored, f"blocks/{i}/inner"), Dense.read(stored, f"blocks/{i}/outer"))
        for i in blocks
    ]
    (weight, bias), kept = Dense.read(stored, "first"), len(stored["kept"])
    first, context = Dense(weight[:, :kept], np.zeros_like(bias)), Dense(weight[:, kept:], bias)
    return _Coupling(first, context, pairs, Dense.read(stored, "output"))


def _linear_maps(dim: int, stored: list[Arrays]) -> list[Dense]:
    """The map before each coupling and after the last, which also put coordinates in order."""
    maps = [Dense(np.eye(dim), np.zeros(dim))]
    for one in stored:
        order = np.concatenate([one["kept"], one["changed"]])
        maps[-1] = maps[-1].part(order, slice(None))
        weight = one["linear/weight"][:, order]
        maps.append(Dense(weight.astype(float), one["linear/bias"].astype(float)))
    return maps


def _inverted(linear: Dense) -> Dense:
    weight = np.linalg.inv(linear.weight)
    return Dense(weight, -weight @ linear.bias)


def _program(
    couplings: list[_Coupling], maps: list[Dense], spline: list[float], inverse: bool
) -> Program:
    dim, width = len(maps[0].bias), len(couplings[0].first.bias)
    writer = ProgramWriter(dim)
    points, spare = writer.points, writer.reserve(dim)
    state, rectified, inner = (writer.reserve(width) for _ in range(3))
    outputs = writer.reserve(max(len(coupling.output.bias) for coupling in couplings))

    def couple(index: int) -> None:
        coupling = couplings[index]
        kept = coupling.first.weight.shape[1]
        writer.dense(Op.LINEAR, state, points[:kept], *coupling.first, index * width)
        for number, (first, second) in enumerate(coupling.blocks):
            gate = (len(couplings) + index * len(coupling.blocks) + number) * width
            writer.add(Op.RECTIFY, rectified, state)
            writer.dense(Op.RELU, inner, rectified, *first)
            writer.dense(Op.LINEAR, rectified, inner, *second)
            writer.add(Op.GATE, state, rectified, context=gate)
        parameters = outputs[: len(coupling.output.bias)]
        writer.dense(Op.LINEAR, parameters, state, *coupling.output)
        writer.add(Op.INVERSE_SPLINE if inverse else Op.SPLINE, points[kept:], parameters, spline)

    if inverse:
        writer.add(Op.GAUSSIAN, points)
    for index in range(len(maps))[:: -1 if inverse else 1]:
        writer.dense(
            Op.LINEAR, spare, points, *(_inverted(maps[index]) if inverse else maps[index])
        )
        points, spare = spare, points
        following = index - 1 if inverse else index
        if following in range(len(couplings)):
            couple(following)
    if not inverse:
        writer.add(Op.GAUSSIAN, points)
    return writer.finish(points)


def _one_dimensional(settings: dict[str, Any], stored: list[Arrays], spline: list[float]) -> Flow:
    """With no other coordinate to read, the splines depend on x alone."""
    networks = [build_layers(settings["layers"], unnest("layers", one)) for one in stored]
    size = 3 * settings["bins"] - 1

    def program(inverse: bool) -> Program:
        writer = ProgramWriter(1)
        parameters = writer.reserve(size)
        if inverse:
            writer.add(Op.GAUSSIAN, writer.points)
        for index in range(len(networks))[:: -1 if inverse else 1]:
            writer.dense(
                Op.LINEAR, parameters, range(0), np.zeros((size, 0)), np.zeros(size), index * size
            )
            writer.add(
                Op.INVERSE_SPLINE if inverse else Op.SPLINE, writer.points, parameters, spline
            )
        if not inverse:
            writer.add(Op.GAUSSIAN, writer.points)
        return writer.finish(writer.points)

    return Flow(
        1,
        lambda embedded: np.concatenate([network(embedded) for network in networks]),
        runner(program(inverse=False)),
        runner(program(inverse=True)),
    )
