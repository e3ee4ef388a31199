"""Regions as a user holds them: printed, tabulated, plotted, exported and asked about points."""

import csv
import pickle
import re
import xml.etree.ElementTree as xml
from dataclasses import replace
from pathlib import Path

import h5py
import matplotlib as mpl
import numpy as np
import pytest
from kit import Gaussian, cli
from matplotlib.figure import Figure

import cp4sbi_cli as cp

ONE = cp.Execution(workers=1)
PLANE, SPACE = Gaussian(width=0.5), Gaussian(dim=3, width=0.5)
NAMES = ["mass", r"$\Omega_m$", "a/b c"]
X = {"x": [[0.1, -0.3, 0.5], [0, 0, 9]]}
RELEASED = Path(__file__).parent.parent / "released/v1"


@pytest.fixture(scope="module")
def calibrator():
    rows = SPACE.simulate(280, 1) | {"names": NAMES}
    return cp.calibrate(cp.score(rows, SPACE, draws=200, execution=ONE), "global")


@pytest.fixture(scope="module")
def regions(calibrator):
    return cp.region(calibrator, X, SPACE, alpha=[0.1, 0.32], calibrated_draws=500, execution=ONE)


@pytest.fixture(scope="module")
def plane():
    scores = cp.score(PLANE.simulate(120, 1), PLANE, draws=100, marginals="singles", execution=ONE)
    return cp.calibrate(scores, "global")


def texts(figure):
    return set(xml.fromstring(figure.to_bytes("svg")).itertext())


def stored(regions, folder):
    regions.save(folder / "regions.h5", force=True)
    return cp.Regions.load(folder / "regions.h5")


def test_they_print_the_intervals_first_and_alike_from_a_file(regions, tmp_path):
    text = repr(regions)
    assert text == str(regions) == repr(stored(regions, tmp_path))
    assert max(map(len, text.splitlines())) <= 80 and text.index("mass") < text.index("cutoff")
    median, up, down = map(float, re.search(r"mass += (\S+) \((\S+), (\S+)\)", text).groups())
    ends = regions.get("parameters/interval")[0, 0]
    np.testing.assert_allclose([median + down, median + up], ends, atol=0.01)
    np.testing.assert_allclose(ends, [0.1 - 0.1645, 0.1 + 0.1645], atol=0.04)
    assert f"({up:+.2f}, {down:+.2f})" in regions._repr_html_()


def test_the_table_has_a_row_per_observation_level_and_parameter(regions):
    table = regions.table()
    assert {column.shape for column in table.values()} == {(12,)}
    chosen = (table["observation"] == 1) & (table["alpha"] == 0.32)
    assert table["parameter"][chosen].tolist() == NAMES
    ends = np.column_stack([table["low"], table["high"]])[chosen]
    np.testing.assert_array_equal(ends, regions.get("parameters/interval", alpha=0.32)[1])
    assert table["in_doubt"].tolist() == [False] * 6 + [True] * 6


def test_get_says_where_an_array_is(plane):
    found = cp.region(plane, {"x": [[0, 0]]}, PLANE, grid=0)
    with pytest.raises(cp.InputError, match=r"not for the target 'joint'.*'intervals', 'theta0'"):
        found.get("intervals")
    with pytest.raises(cp.InputError, match="parameters/interval") as error:
        found.get("interval")
    assert all(map(found.has, str(error.value).split(": ")[-1][:-1].split(", ")))


@pytest.mark.parametrize("doubt", ["caveat", "atypical"])
def test_a_doubt_is_shown_wherever_the_guarantee_is(doubt, calibrator, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    caveats = ("The rows repeat.",) * (doubt == "caveat")
    observed = {"x": [X["x"][doubt == "atypical"]]}
    found = cp.region(replace(calibrator, caveats=caveats), observed, SPACE, volume=False)
    found.export(table="t.md", plot="p.svg", csv="t.csv")
    found.save("r.h5")
    document = cli("inspect", "r.h5", "--json").json
    assert document["caveats"] == [*caveats]
    assert all(document[key].startswith("in doubt") for key in ("promise", "parameter_promise"))
    assert "in doubt" in str(found).splitlines()[0] and "in doubt" in Path("p.svg").read_text()
    for text in (str(found), found._repr_html_(), Path("t.md").read_text()):
        assert re.search(r"[Gg]uarantee\W+(is |dt><dd>)?in doubt", text)
        assert all(caveat in text for caveat in caveats)
    with Path("t.csv").open() as file:
        assert [row["in_doubt"] for row in csv.DictReader(file)] == ["1"] * 3


def test_contains_is_exact_with_the_posterior_and_never_guesses_without(regions, tmp_path):
    radius = regions.get("extent")[0, 0, 1] - 0.1
    points = X["x"][0] + np.outer([0, 0.999, 1.001, 3], [0.6, 0, 0.8]) * radius
    expected = [[True, True, False, False], [False] * 4]
    assert regions.contains(points).tolist() == expected
    assert regions.contains(dict(zip(NAMES, points[1], strict=True))).tolist() == [True, False]
    assert regions.contains(points[1], alpha=0.32).tolist() == [False, False]
    for alone in (stored(regions, tmp_path), pickle.loads(pickle.dumps(regions))):
        known = [points[3], regions.get("samples")[0, 0]]
        assert alone.contains(known).tolist() == [[False, True], [False, False]]
        with pytest.raises(cp.InputError, match=r"does not decide whether point 0 .*load_regions"):
            alone.contains(points[2])
    assert cp.load_regions(tmp_path / "regions.h5", X, SPACE).contains(points).tolist() == expected
    with pytest.raises(cp.InputError, match="not the observations"):
        cp.load_regions(tmp_path / "regions.h5", {"x": X["x"][::-1]}, SPACE).contains(points)
    for bad in ([0, 0], [0, 0, np.nan], "mass", {"mass": 0}, np.zeros((1, 1, 3))):
        with pytest.raises(cp.InputError, match="contains takes"):
            regions.contains(bad)


def test_a_stored_grid_decides_all_but_the_very_edge(plane, tmp_path):
    exact = cp.region(plane, {"x": [[0, 0]]}, PLANE, grid=30)
    alone, radius = stored(exact, tmp_path), exact.get("extent")[0, 0, 1]
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 2 * np.pi, (500, 1))
    directions = radius * np.hstack([np.cos(angles), np.sin(angles)])
    clear = directions * rng.choice([0.1, 0.98, 1.02, 5], (500, 1))
    np.testing.assert_array_equal(alone.contains(clear), exact.contains(clear))
    np.testing.assert_array_equal(*(one.contains(clear, "theta0") for one in (alone, exact)))
    # Interpolation alone would put these outside.
    for point in 0.9998 * directions[:5]:
        assert exact.contains(point)[0]
        with pytest.raises(cp.InputError, match="does not decide"):
            alone.contains(point)


def test_the_default_figure_has_each_marginal_and_typesets_only_on_request(regions, monkeypatch):
    figure = regions.plot(0)
    assert isinstance(figure, Figure) and len(figure.axes) == 3
    for axes, centre in zip(figure.axes, X["x"][0], strict=True):
        raw, calibrated = (line.get_xydata().T for line in axes.lines)
        widths = [
            np.sqrt(np.cov(at, aweights=density, ddof=0)) for at, density in (raw, calibrated)
        ]
        np.testing.assert_allclose(widths, [0.05, 0.1], rtol=0.25)
        assert np.average(calibrated[0], weights=calibrated[1]) == pytest.approx(centre, abs=0.03)
    monkeypatch.setitem(mpl.rcParams, "text.usetex", True)
    assert figure._repr_png_().startswith(b"\x89PNG") and set(NAMES) <= texts(figure)
    typeset = texts(regions.plot(0, params=NAMES[1], labels=True))
    assert "Ω" in "".join(typeset) and not set(NAMES) & typeset


def test_a_corner_of_a_subset_is_nested_and_may_lack_pairs(tmp_path):
    rows = SPACE.simulate(60, 1)
    scores = cp.score(rows, SPACE, draws=100, marginals=["0,2"], execution=ONE)
    found = cp.region(cp.calibrate(scores, "global"), X, SPACE, alpha=[0.32, 0.05], grid=40)
    whole = [axes for axes in found.plot().axes if axes.get_visible()]
    assert [len(axes.patches) for axes in whole] == [0, 0, 0, 3, 0, 0]
    (pair,) = (a for a in found.plot(params=["theta2", "theta0"]).axes if a.patches)
    outer, inner, _ = (patch.get_path() for patch in pair.patches)
    assert (pair.get_xlabel(), pair.get_ylabel()) == ("theta2", "theta0")
    assert outer.contains_path(inner) and inner.contains_point((0.5, 0.1))


def test_an_interval_without_end_is_not_drawn_with_one():
    scores = cp.score(PLANE.simulate(60, 1), PLANE, draws=100, marginals=True, execution=ONE)
    found = cp.region(cp.calibrate(scores, "global"), [0, 0], PLANE, alpha=0.02, marginals=True)
    assert np.isinf(found.get("parameters/interval")).all()
    axes = found.plot().axes[0]
    (bar,) = axes.collections[-2].get_paths()
    (left, right), ends = axes.get_xlim(), bar.get_extents().intervalx
    assert ends[0] < left and right < ends[1]


def test_a_file_of_many_observations_keeps_its_figure_with_every_layer(plane, tmp_path):
    reference = PLANE.reference(101, 100, 2)
    options = {"targets": "theta0", "volume": False, "execution": ONE, "output": tmp_path / "r.h5"}
    other = replace(plane, method="other")
    cp.region(plane, {"x": reference["x"]}, PLANE, compare=[other], reference=reference, **options)
    figure = cp.Regions.load(tmp_path / "r.h5").plot(11)
    assert {f"{name}, 90%" for name in ("global", "other", "reference")} <= texts(figure)
    assert np.mean(figure.axes[0].get_xlim()) == pytest.approx(reference["x"][11, 0], abs=0.1)


def test_a_released_file_presents_itself_with_a_hint(tmp_path):
    old = cp.Regions.load(RELEASED / "regions.h5")
    assert "score and calibrate again" in " ".join(str(old).split())
    np.testing.assert_array_equal(old.table()["high"], old.get("extent")[0, :, 1])
    assert len(old.plot().axes[0].patches) == 2 and old.contains([9, 9]).tolist() == [False]
    (shadow,) = old.plot(params="theta1").axes
    assert shadow.get_ylabel() == "theta1" and shadow.get_xlim() == pytest.approx((-3.36, 3.36))
    old.export(table=tmp_path / "t.md")
    assert "range within the joint 90% region" in (tmp_path / "t.md").read_text()


def test_draws_are_exported_as_arviz_and_getdist_read_them(regions, tmp_path):
    regions.export(draws=tmp_path / "d.nc")
    with h5py.File(tmp_path / "d.nc") as file:
        values = file["posterior/a_b c"]
        assert [axis.keys()[0] for axis in values.dims] == ["chain", "draw", "observation"]
        np.testing.assert_array_equal(values[0, :, 1], regions.draws(1)[:, 2])
    with pytest.raises(cp.InputError, match="for one observation"):
        regions.export(draws=tmp_path / "d.txt")
    regions.part(slice(1)).export(draws=tmp_path / "d.txt", labels=True)
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "d.txt")[:, 2:], regions.draws())
    lines = (tmp_path / "d.paramnames").read_text().splitlines()
    assert [line.split("\t")[1] for line in lines[:2]] == [r"\mathrm{mass}", r"\Omega_m"]
    assert lines[2].split()[0] == "a/b_c"


def test_the_manuals_notebook_lines_run(calibrator, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual = (RELEASED.parents[2] / "docs/results.md").read_text(encoding="utf-8")
    names = {"calibrator": calibrator, "posterior": SPACE}
    names["x_observed"] = names["theta_true"] = np.array(X["x"][0])
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], names)
    assert names["inside"].tolist() == [True] and names["draws"].shape == (4000, 3)
    assert len(list(tmp_path.iterdir())) == 4


def test_settings_that_do_not_fit_the_arrays_are_damage(regions, tmp_path):
    replace(regions, settings=replace(regions.settings, observations=3)).save(tmp_path / "r.h5")
    assert "r.h5 is damaged" in cli("inspect", tmp_path / "r.h5", code=2).err


def test_a_replaced_file_is_not_read_as_the_old_one(regions, tmp_path):
    old = stored(regions, tmp_path)
    stored(regions.part(slice(1, 2)), tmp_path)
    with pytest.raises(cp.InputError, match="has changed"):
        old.get("cutoff")
