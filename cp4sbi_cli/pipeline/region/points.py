"""The values of θ that `--contains` asks about."""

from dataclasses import replace

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import open_rows
from cp4sbi_cli.inputs.rows import Expected, RowsInfo, Source
from cp4sbi_cli.pipeline.rows.as_calibrated import by_name, theta_columns
from cp4sbi_cli.pipeline.rows.scorer import Scorer
from cp4sbi_cli.scores.targets import JOINT


def read_points(source: Source, scorer: Scorer, reading: ReadOptions) -> Array:
    """(P, k) in the joint target's columns. The input has all of θ, or just those columns."""
    recipe = scorer.recipe
    joint = recipe.target(JOINT)
    d, whole = len(recipe.names), joint.is_whole(len(recipe.names))
    # Where two widths are possible, neither may settle which axis is which.
    expected = Expected(d, names=recipe.names if recipe.named else None) if whole else Expected()
    info, theta = _read(source, expected, reading)
    if not whole and info.names and set(joint.labels) <= set(info.names):
        return theta[:, by_name(info.label, info.names, joint.labels)]
    if not info.names and info.dim == len(joint.labels) and info.dim not in (d, recipe.input_dim):
        return theta
    theta = replace(scorer, columns=theta_columns(recipe, info)).parameters(theta)
    return joint.values(theta, recipe.names)


def _read(source: Source, expected: Expected, reading: ReadOptions) -> tuple[RowsInfo, Array]:
    with open_rows(source, "points", expected, reading) as rows:
        info = rows.info
        limits.check(f"{info.label}: the number of points", info.n, limits.POINTS)
        values = info.n * (info.dim or 1)
        limits.check(f"{info.label}: the number of values", values, limits.DRAW_VALUES)
        theta = rows.read(np.arange(info.n)).theta
        assert theta is not None
        if not (finite := np.isfinite(theta).all(axis=1)).all():
            raise InputError(f"{rows.locate(int(finite.argmin()))} is not finite. Remove it.")
    return info, theta
