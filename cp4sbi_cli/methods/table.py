"""The methods by name, and the readers of what they store."""

from collections.abc import Callable

from cp4sbi_cli.methods.auto import fit_auto
from cp4sbi_cli.methods.cdf import fit_cdf
from cp4sbi_cli.methods.conformal import ConformalRule
from cp4sbi_cli.methods.full_conformal import FullConformalRule
from cp4sbi_cli.methods.gibbs import GibbsRule, fit_gibbs
from cp4sbi_cli.methods.global_ import fit_global
from cp4sbi_cli.methods.locart import fit_local_cdf, fit_locart
from cp4sbi_cli.methods.protocol import Method, Rule, State
from cp4sbi_cli.methods.rectified import RectifiedShape, fit_rectified
from cp4sbi_cli.methods.shapes import CdfShape, PlainShape, Shape
from cp4sbi_cli.methods.uncalibrated import DrawsRule, fit_hdr, fit_self

_TREE_OPTIONS = ("confidence", "min_leaf", "split", "learn_from")
_LEARNING_OPTIONS = ("confidence", "split", "cross_fit", "learn_from")

METHODS = {
    "auto": Method(fit_auto, _LEARNING_OPTIONS, rank_based=True),
    "locart": Method(fit_locart, _TREE_OPTIONS),
    "cdf": Method(fit_cdf, ("confidence",), rank_based=True),
    "local-cdf": Method(fit_local_cdf, _TREE_OPTIONS, rank_based=True),
    "global": Method(fit_global, ("confidence",)),
    "rectified": Method(fit_rectified, _LEARNING_OPTIONS, rank_based=True),
    "gibbs": Method(fit_gibbs, ("groups",), rank_based=True),
    "self": Method(fit_self, rank_based=True),
    "hdr": Method(fit_hdr, rank_based=True),
}

_SHAPES: dict[str, Callable[[State], Shape]] = {
    "plain": lambda state: PlainShape(),
    "cdf": lambda state: CdfShape(),
    "rectified": RectifiedShape.from_state,
}

_RULES: dict[str, Callable[[State], Rule]] = {
    "conformal": lambda state: ConformalRule.from_state(state, read_shape),
    "full-conformal": FullConformalRule.from_state,
    "gibbs": GibbsRule.from_state,
    "draws": DrawsRule.from_state,
}


def read_shape(state: State) -> Shape:
    return _SHAPES[state[0]["kind"]](state)


def read_rule(state: State) -> Rule:
    return _RULES[state[0]["kind"]](state)
