"""Each kind against sbi's own draws: under whichever release is installed, and in any units."""

import numpy as np
import pytest
from sbi_kinds import SBI, X, assert_alike, draws_on_grid, sbi_draws, sbi_potential, trained

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.pipeline.pack import pack
from cp4sbi_cli.posteriors.drawing import draw
from cp4sbi_cli.posteriors.load import load_posterior
from cp4sbi_cli.posteriors.protocol import LoadOptions

NEVER = 99
# The minor release of sbi that first has a kind, and the first under which it is portable.
KINDS = {
    **dict.fromkeys(["maf", "nsf", "mdn", "mdn-embedded", "ensemble"], (23, 23)),
    **dict.fromkeys(["npse", "npse-vp", "fmpe"], (23, 25)),
    **dict.fromkeys(["npse-ode", "zuko", "made"], (23, NEVER)),
    **dict.fromkeys(["nle-mcmc", "nre-rejection", "npe-mcmc"], (23, NEVER)),
    **dict.fromkeys(["fmpe-sde", "zuko-nsf"], (25, 25)),
    **dict.fromkeys(["mnpe", "zuko-circular"], (25, NEVER)),
    "vi": (26, NEVER),
}


def check_against_sbi(original, posterior, units=(1, 1), n=400):
    drawn = draw(posterior.given(X), posterior.info.prior, n, np.random.default_rng(0))
    if posterior.info.density == "unnormalised":
        theirs = draws_on_grid(lambda theta: sbi_potential(original, theta * units), n)
    else:
        theirs = sbi_draws(original, n)
        theirs = theirs[posterior.info.prior.contains(theirs)] / units
    assert_alike(drawn.theta / units, theirs)
    if posterior.info.density == "normalised" and posterior.info.kind not in ("ensemble", "vi"):
        theirs = sbi_potential(original, drawn.theta)
        np.testing.assert_allclose(drawn.log_prob + drawn.log_acceptance, theirs, atol=0.01)


@pytest.mark.skipif(SBI >= 28, reason="the other files test each kind under this release")
@pytest.mark.parametrize("name", [name for name, (first, _) in KINDS.items() if first <= SBI])
def test_an_earlier_release_packs_what_it_trained(name, tmp_path):
    info = pack(trained(name), tmp_path / "p.h5")
    assert info.portable == (KINDS[name][1] <= SBI)
    check_against_sbi(trained(name), load_posterior(tmp_path / "p.h5", LoadOptions(trust=True)))


@pytest.mark.skipif(SBI > 23, reason="sbi 0.24 cannot train it, and later releases are right")
def test_a_circular_flow_that_standardises_last_is_refused():
    with pytest.raises(InputError, match="standardises θ last"):
        load_posterior(trained("zuko-circular"), LoadOptions())


EXTREME = (1e-6, 1e12)
STANDARDISED = ["maf", "nsf", "mdn", "ensemble", "zuko", "zuko-bounded", "made", "vi", "npse-subvp"]


@pytest.mark.skipif(SBI < 28, reason="some of these kinds are new")
@pytest.mark.parametrize(
    ("name", "units"),
    [
        *((name, EXTREME) for name in [*STANDARDISED, "nle-mcmc", "nre-rejection", "npe-mcmc"]),
        ("mnpe", (1e-6, 1.0)),
        # In larger units sbi itself takes the parameter for discrete, and cannot train.
        ("mnpe", (1e6, 1.0)),
        ("fmpe-composed", EXTREME),
    ],
)
def test_the_units_of_theta_do_not_matter(name, units):
    original = trained(name, units)
    check_against_sbi(original, load_posterior(original, LoadOptions()), units)
