"""What a user can say about an input whose form leaves a doubt."""

from dataclasses import dataclass
from itertools import permutations
from typing import Literal, TypeAlias, get_args

from cp4sbi_cli.errors import InputError

Axes: TypeAlias = Literal["rows-first", "reversed", "rows-last"]
Weights: TypeAlias = Literal["resample", "ignore"]
Decimal: TypeAlias = Literal["point", "comma"]
Header: TypeAlias = Literal["yes", "no"]

# N rows, S draws, D parameters. The documented order comes first.
DRAW_ORDERS = tuple("".join(order) for order in permutations("NSD"))
# Steps and walkers, or chains and draws, after the rows if there are several.
CHAIN = "SSD"


@dataclass(frozen=True)
class ReadOptions:
    """Each is worked out from the input when it is None. See docs/inputs.md."""

    theta_key: str | None = None
    x_key: str | None = None
    draws_key: str | None = None
    reference_key: str | None = None
    theta_columns: tuple[str, ...] | None = None  # names, or indices from 0
    x_columns: tuple[str, ...] | None = None
    axes: Axes | None = None  # of θ and x
    draws_axes: str | None = None  # one of DRAW_ORDERS, or CHAIN
    reference_axes: str | None = None
    weights: Weights | None = None  # None refuses weighted draws
    encoding: str | None = None
    decimal: Decimal | None = None
    header: Header | None = None

    def __post_init__(self) -> None:
        for flag, value, choices in (
            ("--axes", self.axes, get_args(Axes)),
            ("--draws-axes", self.draws_axes, (*DRAW_ORDERS, CHAIN)),
            ("--reference-axes", self.reference_axes, (*DRAW_ORDERS, CHAIN)),
            ("--weights", self.weights, get_args(Weights)),
            ("--decimal", self.decimal, get_args(Decimal)),
            ("--header", self.header, get_args(Header)),
        ):
            if value is not None and value not in choices:
                raise InputError(f"{flag} is {value!r}; choose from {', '.join(choices)}.")
