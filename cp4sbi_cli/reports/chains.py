"""Draws in the files that ArviZ and GetDist read."""

import io
import re
from collections.abc import Sequence

import h5py
import numpy as np

from cp4sbi_cli.arrays import Array
from cp4sbi_cli.reports.labels import Label

_AXES = ("chain", "draw", "observation")


def arviz_file(draws: Array, names: Sequence[str], remark: str) -> bytes:
    """netCDF-4 from (n, N, k) draws: one chain, with an axis of observations for n > 1."""
    values = draws.transpose(2, 1, 0)[:, None]
    values = values[..., 0] if len(draws) == 1 else values
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        group = file.create_group("posterior", track_order=True)
        group.attrs.update(inference_library="cp4sbi", comment=remark)
        axes = dict(zip(_AXES, values.shape[1:], strict=False))
        for axis, length in axes.items():
            group.create_dataset(axis, data=np.arange(length)).make_scale(axis)
        for name, column in zip(_safe(names, r"/|^\.$", _AXES), values, strict=True):
            dataset = group.create_dataset(name, data=column)
            for dimension, axis in zip(dataset.dims, axes, strict=True):
                dimension.attach_scale(group[axis])
    return buffer.getvalue()


def getdist_chain(draws: Array) -> bytes:
    """From (N, k) draws. Each line starts with a weight, and a likelihood that we do not have."""
    lines = (" ".join(map(repr, [1, 0, *draw])) + "\n" for draw in draws.tolist())
    return "".join(lines).encode()


def getdist_names(names: Sequence[str], labels: Sequence[Label]) -> bytes:
    """The .paramnames file. GetDist sets every label in maths mode."""
    lines = (
        f"{name}\t{_formula(label)}\n"
        for name, label in zip(_safe(names, r"[\s*?#!]"), labels, strict=True)
    )
    return "".join(lines).encode()


def _formula(label: Label) -> str:
    r"""
    >>> print(_formula(Label("$H_0$ in km/s", typeset=True)), _formula(Label("log_m")))
    H_0\mathrm{\ in\ km/s} \mathrm{log\_m}
    """
    parts = label.text.split("$") if label.typeset else [label.text]
    return "".join(part if i % 2 else _upright(part) for i, part in enumerate(parts) if part)


def _upright(text: str) -> str:
    escaped = re.sub(r"[_%{}\s]", lambda found: "\\" + (found[0].strip() or " "), _bare(text))
    return rf"\mathrm{{{escaped}}}"


def _bare(text: str) -> str:
    return re.sub(r"[\\$#!^&~]", "", text)


def _safe(names: Sequence[str], forbidden: str, taken: Sequence[str] = ()) -> list[str]:
    """Distinct names, with "_" for what the format reserves."""
    safe: list[str] = []
    for name in names:
        name = re.sub(forbidden, "_", name)
        while name in (*taken, *safe):
            name += "_"
        safe.append(name)
    return safe
