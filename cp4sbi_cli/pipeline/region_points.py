"""The values of θ that `--contains` asks about."""

from dataclasses import replace

import numpy as np

from cp4sbi_cli import limits
from cp4sbi_cli.arrays import Array
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.files.inputs.options import ReadOptions
from cp4sbi_cli.files.inputs.reader import open_rows
from cp4sbi_cli.files.rows import Expected, RowsInfo, Source
from cp4sbi_cli.pipeline.replay import by_name, theta_columns
from cp4sbi_cli.pipeline.scorer import Scorer
from cp4sbi_cli.scores.targets import JOINT


def read_points(source: Source, scorer: Scorer, reading: ReadOptions) -> Array:
    """(P, k) in the joint target's columns. The input has all of θ, or just those columns."""
    recipe = scorer.recipe
    joint = recipe.target(JOINT)
    try:
        names = recipe.names if recipe.named else None
        info, theta = _read(source, Expected(len(recipe.names), names=names), reading)
        whole = replace(scorer, columns=theta_columns(recipe, info))
    except InputError as error:
        if joint.is_whole(len(recipe.names)):
            raise
        info, theta = _read(source, Expected(len(joint.labels), names=joint.labels), reading)
        if info.names:
            return theta[:, by_name(info.label, info.names, joint.labels)]
        if info.dim != len(joint.labels):
            raise InputError(f"{error} Or give just {', '.join(joint.labels[:20])}.") from error
        return theta
    return joint.values(whole.parameters(theta), recipe.names)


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
