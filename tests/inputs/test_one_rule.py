"""Every row, column and array is used or named as unused, and no cast goes unannounced.

No two cells hold the same number, so what was read shows which of them were used.
"""

import contextlib
import itertools
import logging
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import event, given, settings
from hypothesis import strategies as st
from input_kit import read, records, write_h5

from cp4sbi_cli.errors import InputError, log
from cp4sbi_cli.inputs.options import ReadOptions
from cp4sbi_cli.inputs.reader import open_rows
from cp4sbi_cli.inputs.rows import Expected
from cp4sbi_cli.inputs.screening import screen

N, S = 6, 9
ODD_COLUMNS = "weight birth_weight w lw wt index id chain draw log_prob lp__ xi redshift".split()  # noqa: SIM905
ODD_ARRAYS = "seed data obs truth w weights log_prob samples meta/z old/theta accepted".split()  # noqa: SIM905
EXPECTED = st.builds(
    Expected,
    dim=st.just(2),
    x_shape=st.sampled_from([None, (2,)]),
    names=st.sampled_from([None, ("a", "b")]),
    x_names=st.sampled_from([None, ("x0", "x1")]),
    x_dtype=st.just("float64"),
)


class Numbers:
    """Positive numbers that never repeat, and that float32 cannot hold."""

    def __init__(self):
        self._count = itertools.count(1)

    def __call__(self, *shape):
        return np.fromiter(self._count, float, np.prod(shape)).reshape(shape) + 0.1


@contextlib.contextmanager
def messages():
    said, handler, level = [], logging.Handler(), log.level
    handler.emit = lambda record: said.append(record.getMessage())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield said
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def assert_accounted(source, pieces, role, expected, **options):
    """Unless the input is refused, each named piece is read whole and exactly, or is named."""
    with messages() as said:
        try:
            _, block = read(source, role, expected, **options)
        except InputError:
            event("refused")
            return
    arrays = [a.ravel() for a in vars(block).values() if a is not None and a.dtype.kind == "f"]
    unused = " ".join(text.partition("not using")[2] for text in said)
    weighing = block.effective_draws is not None
    for name, values in pieces.items():
        named = re.search(rf"(?<![\w/])/?({name}|{name.partition('/')[0]})(?![\w/])", unused)
        found = np.isin(values, np.concatenate(arrays))
        if weighing and not named and not found.any():
            weighing = False  # one piece may be the weights
        else:
            assert bool(named) != (
                found.any() if block.effective_draws is not None else found.all()
            ), (name, said)


def save_table(folder, form, columns):
    frame, path = pd.DataFrame(columns), folder / f"table.{form}"
    if form == "csv":
        frame.to_csv(path, index=False)
    elif form == "parquet":
        frame.to_parquet(path)
    elif form == "npy":
        np.save(path, frame.to_records(index=False))
    elif form == "h5":
        write_h5(path, columns, track_order=True)
    return frame if form == "frame" else path


@settings(max_examples=70)
@given(
    form=st.sampled_from(["csv", "parquet", "npy", "h5", "frame"]),
    usual=st.sampled_from(["a b x0 x1", "theta0 theta1 u v", "theta0 theta1 x0 x1", "x0 x1"]),
    odd=st.lists(st.sampled_from(ODD_COLUMNS), max_size=2, unique=True),
    role=st.sampled_from(["simulations", "observations", "points"]),
    expected=EXPECTED,
    data=st.data(),
)
def test_columns_of_a_table(tmp_path_factory, form, usual, odd, role, expected, data):
    numbers = Numbers()
    columns = {name: numbers(N) for name in data.draw(st.permutations([*usual.split(), *odd]))}
    assert_accounted(
        save_table(tmp_path_factory.getbasetemp(), form, columns), columns, role, expected
    )


@settings(max_examples=70)
@given(
    form=st.sampled_from(["dict", "h5", "npz", "mat"]),
    odd_arrays=st.dictionaries(
        st.sampled_from(ODD_ARRAYS), st.sampled_from([(1,), (N,), (N, S), (N, 2)]), max_size=2
    ),
    odd_columns=st.lists(st.sampled_from(ODD_COLUMNS), max_size=2, unique=True),
    role=st.sampled_from(["simulations", "observations"]),
    stored=st.booleans(),
    weights=st.sampled_from([None, "resample", "ignore"]),
    expected=EXPECTED,
)
def test_arrays_and_the_columns_of_draws(
    tmp_path_factory, form, odd_arrays, odd_columns, role, stored, weights, expected
):
    numbers, names = Numbers(), ["a", "b", *(c for c in odd_columns if c not in odd_arrays)]
    draws = {name: numbers(N, S) for name in names}
    arrays = {"theta": numbers(N, 2), "x": numbers(N, 2)}
    arrays |= {k: numbers(*v) for k, v in odd_arrays.items() if form != "mat" or "/" not in k}
    whole = np.stack([*draws.values()], axis=-1)
    pieces = arrays | (draws if stored else {"draws": whole})
    source = arrays | {"draws": draws if form == "mat" else records(names, whole)}
    path = tmp_path_factory.getbasetemp() / f"arrays.{form}"
    savers = {"h5": write_h5, "mat": scipy.io.savemat, "npz": lambda p, a: np.savez(p, **a)}
    if form in savers:
        savers[form](path, source)
    source = path if form in savers else source
    assert_accounted(source, pieces, role, replace(expected, draws=stored), weights=weights)


ODD_LINES = [
    *("<0.01,<0.02", "(0.96),(0.90)", "(0.4),0.3", "5%,7%", "1.2 kg,3 m", "0.4±0.1,0.2±0.1"),
    *("failed,failed", "kg,m", "timeout,", "#7,0.5", "# note", ",", "NA,NA", "seed,42", "Run 7"),
]


@settings(max_examples=100)
@given(
    header=st.sampled_from(["x_1,x_2", "flux,width", "# flux,width", None]),
    odd=st.lists(st.tuples(st.integers(0, 3), st.sampled_from(ODD_LINES)), max_size=3),
)
def test_lines_of_text(tmp_path_factory, header, odd):
    lines = [f"{a},{b}" for a, b in Numbers()(4, 2)]
    for position, line in odd:
        lines.insert(position, line)
    lines = [header, *lines] if header else lines
    path = tmp_path_factory.getbasetemp() / "lines.csv"
    path.write_text("\n".join(lines))
    with messages() as said:
        try:
            info, block = read(path, "observations", Expected(x_dtype="float64"))
        except InputError as error:
            assert re.search(r"lines? \d|2 columns named", str(error))
            return
    named = {int(n) for text in said for n in re.findall(r"\d+", text.partition("using line")[2])}
    used = [line for i, line in enumerate(lines, 1) if i not in named]
    if info.x_names:
        assert used.pop(0).lstrip("# ") == ",".join(info.x_names)
    assert [f"{a},{b}".replace("nan", "NA") for a, b in block.x] == used


@settings(max_examples=60)
@given(
    scale=st.integers(-60, 30).map(lambda power: 10.0**power),
    offset=st.sampled_from([0, 1, 100, 1e5, 1e7]),
    n=st.sampled_from([3, 30, 300]),
    column=st.integers(0, 3),
)
def test_a_cast_is_harmless_or_announced(scale, offset, n, column):
    rows = np.random.default_rng(n).normal(size=(n, 4))
    rows[:, column] = scale * (offset + rows[:, column])
    harm = np.abs(rows - rows.astype("f4"))[:, column].max() / scale
    with open_rows((rows[:, :2], rows[:, 2:]), "simulations", Expected(), ReadOptions()) as opened:
        options = {"prior": None, "columns": [0, 1], "nan_padding": False, "network": True}
        caveats = screen(opened, simulations=True, **options).caveats
    name = ["theta0", "theta1", "x0", "x1"][column]
    announced = [caveat for caveat in caveats if "float32" in caveat]
    assert all(name in caveat for caveat in announced)
    assert announced if harm > 2e-3 else not announced or harm > 1e-5


def test_whole_numbers_past_every_float_are_announced(caplog):
    read({"x": np.array([[1_700_000_000_000_000_001]])}, "observations", Expected())
    assert "past 2⁵³" in caplog.text


@pytest.mark.parametrize("stored", [True, False])
def test_the_standard_layout_has_nothing_to_say(tmp_path, stored):
    numbers = Numbers()
    arrays = {"theta": numbers(N, 2), "x": numbers(N, 3), "names": ["a", "b"]}
    arrays |= {"draws": numbers(N, S, 2), "draws_log_prob": -numbers(N, S)} if stored else {}
    with messages() as said:
        read(write_h5(tmp_path / "sims.h5", arrays), expected=Expected(draws=stored))
    assert said == []


def test_what_was_found_and_then_left_is_named():
    numbers = Numbers()
    arrays = {"x": numbers(N, 2), "draws_log_prob": numbers(N, S), "theta_log_prob": numbers(N)}
    source = arrays | {"draws": records("abc", numbers(N, S, 3))}
    assert_accounted(
        source, arrays, "observations", Expected(2, (2,), ("a", "b"), None, True, "float64")
    )
    with messages() as said:
        read(
            {"theta": numbers(N, 3), "names": list("abc")}, "points", Expected(2, names=("a", "b"))
        )
    assert said == ["the arrays: /theta: not using the columns c."]
