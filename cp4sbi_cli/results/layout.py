"""Which figure shows some regions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.scores.targets import JOINT, Target

MOST_OBSERVATIONS, MOST_LEVELS = 12, 4
_MOST_IN_CORNER, _MOST_PARAMETERS, _MOST_MARGINALS = 12, 40, 48


@dataclass(frozen=True)
class Layout:
    kind: Literal["regions", "marginals", "corner"]
    names: tuple[str, ...]
    targets: tuple[Target, ...]  # whose regions are drawn; none for marginals

    @classmethod
    def of(
        cls,
        targets: Sequence[Target],
        every_name: Sequence[str],
        has_intervals: bool,
        params: Sequence[str],
        corner: bool | None,
    ) -> "Layout":
        """The first target's figure, or that of `params`. `corner=None` leaves that choice open."""
        names = tuple(params or (every_name if corner else targets[0].labels))
        for name in names:
            if name not in every_name or names.count(name) > 1:
                raise InputError(
                    f"--plot-params: {name!r} is repeated or is no parameter. "
                    f"Choose from {', '.join(every_name[:20])}."
                )
        within = [t for t in targets if set(t.labels) <= set(names)]
        small = tuple(t for t in within if t.name != JOINT)
        if corner is None:
            paired = any(len(target.labels) == 2 for target in small)
            corner = paired and (bool(params) or len(names) > 2) and len(names) <= _MOST_IN_CORNER
        if len(names) > (_MOST_IN_CORNER if corner else _MOST_PARAMETERS):
            raise InputError(
                f"--plot has no room for {len(names)} parameters. Choose some with --plot-params."
            )
        if corner:
            if not small:
                raise InputError(
                    f"A corner plot needs marginal regions of {', '.join(names)}, each calibrated "
                    "on its own. Run score with --marginals, then calibrate again."
                )
            return cls("corner", names, small)
        own = [target for target in within if len(target.labels) == len(names)]
        if own and len(names) <= 2:
            return cls("regions", names, (own[0],))
        if has_intervals:
            return cls("marginals", names, ())
        around = [target for target in targets if set(names) <= set(target.labels)]
        if not around:
            raise InputError(f"No region here spans {', '.join(names)}. Drop --target.")
        return cls("regions", names, (around[0],))

    @property
    def shadows(self) -> bool:
        """Whether it shows only how far a region reaches along each parameter."""
        return self.kind == "regions" and len(self.targets[0].labels) > min(len(self.names), 2)

    @property
    def room(self) -> int:
        """For how many observations."""
        if self.kind == "marginals":
            return min(max(_MOST_MARGINALS // len(self.names), 1), MOST_OBSERVATIONS)
        return 1 if self.kind == "corner" else MOST_OBSERVATIONS
