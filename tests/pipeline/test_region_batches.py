"""Rows are worked on together, yet each gets what it would get alone, to the last bit."""

import numpy as np
from kit import Gaussian

import cp4sbi_cli as cp

ONE = {"execution": cp.Execution(workers=1)}


def test_an_observation_has_one_result_in_any_company():
    model = Gaussian(dim=3, width=0.7, bias=0.5, tilt=0.3)
    scores = cp.score(model.simulate(320, 0), model, draws=200, bounds=[(-1.6, 1.6)] * 3, **ONE)
    calibrator, rows = cp.calibrate(scores, "auto"), model.simulate(24, 1)
    rows["x"][5] = 9

    def found(chosen):
        some = {name: values[chosen] for name, values in rows.items()}
        return cp.region(calibrator, some, model, alpha=[0.1, 0.32], volume=False, samples=0, **ONE)

    together = found(np.arange(24))
    assert together.get("flagged").tolist() == [i == 5 for i in range(24)]
    for chosen in (np.arange(24)[::-1], [5], [17]):
        apart = found(chosen)
        for name in sorted(path for path in apart.paths if path.startswith("parameters/")):
            np.testing.assert_array_equal(apart.get(name), together.get(name)[chosen], name)
        np.testing.assert_array_equal(apart.get("cutoff"), together.get("cutoff")[chosen])
