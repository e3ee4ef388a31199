"""Files packed under earlier releases of sbi, whose pickles the installed one cannot open."""

from pathlib import Path

import numpy as np
import pytest

from cp4sbi_cli.posteriors.load import open_model
from cp4sbi_cli.posteriors.protocol import LoadOptions


@pytest.mark.parametrize("name", ["mdn-sbi-0.24.h5", "fmpe-sbi-0.25.h5"])
def test_a_portable_file_outlives_its_sbi(name):
    # Opening compares the rebuilt network with the values that sbi gave then.
    model, posterior = open_model(Path(__file__).with_name(name), LoadOptions())
    assert model.sbi_version[:4] in name and posterior.info.portable
    # Each was trained, briefly, on x = θ + 0.3·ε.
    draws, _ = posterior.given(np.float32([0.2, 3])).sample(500, np.random.default_rng(0))
    np.testing.assert_allclose(np.median(draws, axis=0), [0.2, 3], atol=0.3)
