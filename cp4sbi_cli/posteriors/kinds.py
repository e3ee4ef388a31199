"""The kinds of sbi posterior. Entries are "module:function", imported when first needed."""

import pkgutil
from collections.abc import Callable, Iterator
from typing import Any

from cp4sbi_cli.posteriors.protocol import LoadOptions, Posterior, PosteriorInfo
from cp4sbi_cli.posteriors.recipe import Recipe

# sbi posterior → Recipe, or None for "not mine". Tried in order.
DESCRIBERS = [
    "cp4sbi_cli.posteriors.sbi.reading.direct:describe",
    "cp4sbi_cli.posteriors.sbi.reading.vector_field:describe",
    "cp4sbi_cli.posteriors.sbi.running.ensemble:describe",
    "cp4sbi_cli.posteriors.sbi.running.potential:describe",
    "cp4sbi_cli.posteriors.sbi.running.direct:describe",
]

# (Recipe, PosteriorInfo, LoadOptions) → Posterior, by Recipe.builder. Packed files hold the keys.
BUILDERS = {
    "tuned": "cp4sbi_cli.posteriors.tuned.posterior:build",
    "vector-field": "cp4sbi_cli.posteriors.vector_fields.posterior:build",
    "ensemble": "cp4sbi_cli.posteriors.sbi.running.ensemble:build",
    "sbi-direct": "cp4sbi_cli.posteriors.sbi.running.direct:build",
    "sbi-potential": "cp4sbi_cli.posteriors.sbi.running.potential:PotentialPosterior",
}


def recipes_for(posterior: Any) -> Iterator[Recipe]:
    """The ways to run an sbi posterior, best first."""
    for name in DESCRIBERS:
        recipe = pkgutil.resolve_name(name)(posterior)
        if recipe is not None:
            yield recipe


def builder(key: str) -> Callable[[Recipe, PosteriorInfo, LoadOptions], Posterior]:
    """The function that builds recipes with this key."""
    return pkgutil.resolve_name(BUILDERS[key])
