"""pack: from what sbi saved to a file that loads fast and, where it can, outlives sbi."""

import os
from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any

from cp4sbi_cli.arrays import PathLike
from cp4sbi_cli.errors import InputError
from cp4sbi_cli.posteriors.load import open_model
from cp4sbi_cli.posteriors.packed import write_packed
from cp4sbi_cli.posteriors.protocol import LoadOptions, PosteriorInfo
from cp4sbi_cli.storage.atomic import check_output


def pack(
    model: PathLike | Any,
    output: PathLike,
    *,
    trust: bool = False,
    names: Sequence[str] | None = None,
    x_names: Sequence[str] | None = None,
    imports: Sequence[str] = (),
    force: bool = False,
) -> PosteriorInfo:
    """Write a trained sbi posterior, in a file or in memory, as a packed posterior.

    trust: allow `model` to be unpickled, which runs code.
    names, x_names: the columns of θ and of x, in the order that the posterior was trained with.
    imports: modules or .py files with classes that the pickle needs.
    """
    check_output(output, force, [model] if isinstance(model, str | os.PathLike) else [])
    opened, posterior = open_model(model, LoadOptions(trust=trust, imports=tuple(imports)))
    x_shape = opened.recipe.x_shape
    named = replace(
        opened,
        names=_checked("--names", names, opened.recipe.dim) or opened.names,
        x_names=_checked("--x-names", x_names, prod(x_shape) if x_shape else None)
        or opened.x_names,
    )
    write_packed(named, output, force)
    return replace(posterior.info, names=named.names, x_names=named.x_names)


def _checked(option: str, names: Sequence[str] | None, count: int | None) -> tuple[str, ...] | None:
    if names is None:
        return None
    given = tuple(name.strip() for name in (names.split(",") if isinstance(names, str) else names))
    if count is not None and len(given) != count:
        raise InputError(
            f"{option} has {len(given)} names but the posterior has {count} such columns. "
            "Give one name for each."
        )
    if not all(given) or len(set(given)) < len(given):
        raise InputError(f"{option} has an empty or repeated name. Give each column its own.")
    return given
