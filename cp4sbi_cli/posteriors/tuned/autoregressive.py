"""Masked autoregressive flows, whatever their masks and their maps of one coordinate.

Sampling usually costs d passes through each network. Here the hidden units are sorted by degree
(how many passes must be over before their inputs are known) and each is computed once, from only
the units that it can see.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.posteriors.tuned.engine import engine, runner
from cp4sbi_cli.posteriors.tuned.flow import Flow
from cp4sbi_cli.posteriors.tuned.layers import Dense
from cp4sbi_cli.posteriors.tuned.program import NO_CONTEXT, Op, Program, ProgramWriter


@dataclass(frozen=True)
class Made:
    """One transform's network. What is masked has a weight of zero."""

    passes: Array  # (d,) the pass in which each coordinate can be drawn, from 0
    degrees: list[Array]  # of each hidden layer's units, increasing
    context: Dense  # of the embedded x, for the first hidden layer
    hidden: list[Dense]
    output: Dense  # the parameters of coordinate 0, of coordinate 1, …

    @classmethod
    def of(cls, context: Dense, hidden: Sequence[Dense], output: Dense) -> "Made":
        """The network with these layers, its units put in order."""
        dim = hidden[0].weight.shape[1]
        sees = [np.eye(dim, dtype=bool)]
        for layer in (*hidden, output):
            sees.append((layer.weight != 0).astype(np.float32) @ sees[-1] > 0)
        passes = _passes(sees[-1].reshape(dim, -1, dim).max(axis=1))
        degrees = [(seen * (passes + 1)).max(axis=1) for seen in sees[1:-1]]
        units = [np.arange(dim), *(np.argsort(one, kind="stable") for one in degrees)]
        return cls(
            passes,
            [np.sort(one) for one in degrees],
            context.part(units[1], slice(None)),
            [layer.part(units[i + 1], units[i]) for i, layer in enumerate(hidden)],
            output.part(slice(None), units[-1]),
        )


def _passes(needs: Array) -> Array:
    """(d, d) which coordinates each depends on → (d,) the length of its longest chain of them."""
    passes, waiting = np.full(len(needs), -1), needs.sum(axis=1)
    for number in range(len(needs)):
        ready = (waiting == 0) & (passes < 0)
        passes[ready] = number
        waiting -= needs[:, ready].sum(axis=1)
    if (passes < 0).any():
        raise ValueError("its network is not autoregressive")
    return passes


@dataclass(frozen=True)
class Autoregressive:
    """Transforms, in order from θ to noise, and the steps that they all use."""

    mades: list[Made]
    activation: Op
    forward: Op  # maps one coordinate towards noise
    inverse: Op
    constants: list[float]  # of those two

    def flow(self, of_context: Callable[[Array], Array] = np.asarray) -> Flow:
        """`of_context` is applied to the context layers' output."""
        context = Dense.stack([made.context for made in self.mades])
        return Flow(
            len(self.mades[0].passes),
            lambda embedded: of_context(context(embedded)),
            runner(self._to_noise()),
            runner(self._from_noise()),
        )

    def _to_noise(self) -> Program:
        # To NumPy, one more step costs more than the zeros that it would skip.
        whole = engine() == "numpy"
        table = _Table(self, at_once=len(self.mades[0].passes) if whole else 1)
        for index, made in enumerate(self.mades):
            degrees = range(made.passes.max() + 1)
            for group in [degrees] if whole else _singly(degrees):
                table.hidden_units(index, group)
            for group in [table.points] if whole else _singly(table.points):
                table.map(index, group, self.forward)
        table.add(Op.GAUSSIAN, table.points)
        return table.finish(table.points)

    def _from_noise(self) -> Program:
        table = _Table(self, at_once=1)
        table.add(Op.GAUSSIAN, table.points)
        for index, made in reversed(list(enumerate(self.mades))):
            for degree in _singly(range(made.passes.max() + 1)):
                table.hidden_units(index, degree)
                for coordinate in _singly(np.flatnonzero(made.passes == degree.start).tolist()):
                    table.map(index, coordinate, self.inverse)
        return table.finish(table.points)


def _singly(numbers: Sequence[int]) -> list[range]:
    return [range(number, number + 1) for number in numbers]


class _Table(ProgramWriter):
    """A program with rows for the hidden layers, and for some coordinates' parameters."""

    def __init__(self, flow: Autoregressive, at_once: int) -> None:
        first = flow.mades[0]
        super().__init__(len(first.passes))
        self._flow, self._each = flow, len(first.output.bias) // len(first.passes)
        self._layers = [self.reserve(len(degrees)) for degrees in first.degrees]
        self._parameters = self.reserve(at_once * self._each)

    def hidden_units(self, index: int, degrees: range) -> None:
        """Compute a transform's units of these degrees, given those of lower ones."""
        made, source = self._flow.mades[index], self.points
        for rows, layer, own in zip(self._layers, made.hidden, made.degrees, strict=True):
            units = slice(*np.searchsorted(own, [degrees.start, degrees.stop]).tolist())
            context = index * len(rows) + units.start if source is self.points else NO_CONTEXT
            self._layer(self._flow.activation, rows[units], source, layer, units, context)
            source = rows

    def map(self, index: int, coordinates: range, op: Op) -> None:
        """Map these coordinates, given the units that they see."""
        parameters = self._parameters[: len(coordinates) * self._each]
        outputs = slice(coordinates.start * self._each, coordinates.stop * self._each)
        layer = self._flow.mades[index].output
        self._layer(Op.LINEAR, parameters, self._layers[-1], layer, outputs, NO_CONTEXT)
        self.add(op, coordinates, parameters, self._flow.constants)

    def _layer(
        self, op: Op, target: range, source: range, layer: Dense, outputs: slice, context: int
    ) -> None:
        """These outputs, from no more of the source than they see."""
        seen = np.flatnonzero(layer.weight[outputs].any(axis=0)).tolist()
        inputs = slice(seen[0], seen[-1] + 1) if seen else slice(0)
        self.dense(op, target, source[inputs], *layer.part(outputs, inputs), context)
