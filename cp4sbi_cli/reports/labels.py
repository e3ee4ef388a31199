"""Names are text. They are typeset only where the user asks."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import TypeAlias

from cp4sbi_cli.errors import InputError

# True: the names are TeX. Or TeX for some of the names.
Labelling: TypeAlias = bool | Mapping[str, str]


@dataclass(frozen=True)
class Label:
    text: str
    typeset: bool = False


def labels_of(names: Sequence[str], labelling: Labelling) -> dict[str, Label]:
    if isinstance(labelling, bool):
        labelling = {name: name for name in names if labelling and "$" in name}
    if not isinstance(labelling, Mapping) or not all(
        isinstance(t, str) for t in labelling.values()
    ):
        raise InputError("labels is True, to typeset the names, or a mapping from names to TeX.")
    for name, tex in labelling.items():
        if name not in names:
            raise InputError(
                f"--labels: there is no parameter {name!r}. Choose from {', '.join(names[:20])}."
            )
        bare = re.sub(r"\\.", "", tex)
        if bare.count("$") % 2 or bare.count("{") != bare.count("}"):
            raise InputError(f"--labels: {tex} has a $ or a brace without its partner.")
    # Text with no formula in it needs escaping like any name.
    texts = {name: labelling.get(name, name) for name in names}
    return {name: Label(text, name in labelling and "$" in text) for name, text in texts.items()}


def short_names(paths: Sequence[str]) -> list[str]:
    """Without the folders, as far as they stay distinct.

    >>> short_names(["runs/a/cal.h5", "runs/b/cal.h5"]), short_names(["a/one.h5", "b/two.h5"])
    (['a/cal.h5', 'b/cal.h5'], ['one.h5', 'two.h5'])
    """
    parts = [PurePath(path).parts for path in paths]
    for depth in range(1, max(map(len, parts), default=0)):
        names = [str(PurePath(*one[-depth:])) for one in parts]
        if len(set(names)) == len(set(paths)):
            return names
    return list(paths)
