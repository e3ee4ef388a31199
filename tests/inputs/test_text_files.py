import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from input_kit import DRAWS, NAMED, THETA, X, assert_usual, read
from numpy.testing import assert_array_equal

from cp4sbi_cli.errors import InputError
from cp4sbi_cli.inputs.rows import Expected


def table(header, values, delimiter=","):
    rows = [delimiter.join(map(repr, row)) for row in np.asarray(values).tolist()]
    return "\n".join([delimiter.join(header.split(",")), *rows] if header else rows) + "\n"


def lines(text, change):
    return "".join(change(i, line) + "\n" for i, line in enumerate(text.splitlines()))


def save(folder, text, name="sims.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


BOTH = np.c_[THETA, X]
CSV = table("theta0,theta1,x0,x1,x2", BOTH)
GERMAN = CSV.replace(",", ";").replace(".", ",")

FORMS = {
    "plain": CSV,
    "tabs": CSV.replace(",", "\t"),
    "pipes": CSV.replace(",", "|"),
    "spaces": CSV.replace(",", "   "),
    "padded": CSV.replace(",", " ,\t"),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": lines(GERMAN, lambda i, s: '"' + s.replace(";", '","') + '"'),
    "excel's hint": "sep=;\n" + GERMAN,
    "windows": CSV.replace("\n", "\r\n") + "\x1a",
    "old mac": CSV.replace("\n", "\r"),
    "doubled returns": CSV.replace("\n", "\r\r\n"),
    "title": "Run 7 of 12\nseed,42\n\n" + CSV,
    "padded title": "Simulations,,,,\n2024,,,,\n,,,,\n" + CSV,
    "units": lines(CSV, lambda i, s: s if i else s + "\nkg,rad,m,m,m"),
    "savetxt": "# made by hand\n# " + CSV.replace(",", " "),
    "comments": lines(CSV, lambda i, s: s + "\n# a note, 1, 2"),
    "empty rows": lines(CSV, lambda i, s: s + "\n\n,,,,"),
    "margins": lines(CSV, lambda i, s: f",,{s},,"),
    "pandas index": lines(CSV, lambda i, s: f"{i - 1 if i else ''},{s}"),
    "named index": lines(CSV, lambda i, s: f"{f'run{i}' if i else 'ID'},{s}"),
    "r row names": lines(CSV, lambda i, s: f'"{i}",{s}' if i else s),
    "upper case": CSV.upper(),
    "true minus": CSV.replace("-", "−"),
    "fortran": lines(CSV, lambda i, s: s.replace(",", "D+00,") if i else s),
    "joined": lines(CSV, lambda i, s: s + "\n\ufefftheta0,theta1,x0,x1,x2" * (i == 5)),
    "shuffled": table("x_3,Theta_2,x_1,x_2,Theta_1", BOTH[:, [4, 1, 2, 3, 0]]),
    "sbibm": table("parameter_1,parameter_2,data_1,data_2,data_3", BOTH),
    "named θ": table("mass,angle,x0,x1,x2", BOTH),
    "named x": table("theta_a,theta_b,u,v,w", BOTH),
    "dates": lines(
        table("mass,angle,x0,x1,x2", BOTH),
        lambda i, s: s + (",2024-03-01,1.3.2024," if i else ",day,Tag,notes"),
    ),
    "pasted": f"```csv\n{CSV}```\n",
    "wide digits": lines(CSV, lambda i, s: s.replace("1", "１").replace(".", "．") if i else s),
    "notes": lines(CSV, lambda i, s: s + (',"fine, really"' if i else ",notes")),
    "notes of two lines": lines(CSV, lambda i, s: s + (',"fine,\n""really"""' if i else ",notes")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(tmp_path, form):
    assert_usual(save(tmp_path, FORMS[form]))


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(tmp_path, encoding):
    path = save(tmp_path, table("größe,µ,x0,x1,x2", BOTH), encoding=encoding)
    assert assert_usual(path).names == ("größe", "µ")


def test_a_code_page_is_not_assumed_in_silence(tmp_path, caplog):
    path = save(tmp_path, table("α,β,x0,x1,x2", BOTH), encoding="cp1253")
    assert_usual(path)
    assert "--encoding" in caplog.text
    assert assert_usual(path, encoding="cp1253").names == ("α", "β")
    with pytest.raises(InputError, match="not a known text encoding"):
        read(path, encoding="greekish")


def test_compression_is_found_from_the_contents(tmp_path):
    path = tmp_path / "sims.csv"
    for module in (gzip, bz2, lzma):
        path.write_bytes(module.compress(CSV.encode()))
        assert_usual(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("sims.csv", CSV)
    assert_usual(path)


def test_columns_by_the_posteriors_names_or_by_option(tmp_path):
    path = save(tmp_path, table("u,MASS,v,angle,w", BOTH[:, [2, 0, 3, 1, 4]]))
    with pytest.raises(InputError, match=r"columns u, MASS, v, angle, w.*--theta-columns"):
        read(path)
    assert assert_usual(path, NAMED).names == ("mass", "angle")
    assert_usual(path, theta_columns=("mass", "angle"))
    assert_usual(path, x_columns=("u", "v", "w"))
    assert_usual(save(tmp_path, table("", BOTH)), theta_columns=("0", "1"))


def test_several_tables_with_their_columns_in_other_orders(tmp_path):
    first = save(tmp_path, table("a,b,x0,x1,x2", BOTH[:5]), "sims_1.csv")
    assert_usual([first, save(tmp_path, table("x2,x1,x0,b,a", BOTH[5:, ::-1]), "sims_2.csv")])


@pytest.mark.parametrize(
    "files",
    [
        {"theta.csv": table("x,y", THETA), "x.csv": table("x,y,z", X)},
        {"params.txt": table("", THETA, " "), "data.txt": table("", X, " ")},
        {"params.csv": table("a,b", THETA), "data.csv": table("x,y,z", X)},
        {
            "b.csv": table("parameter_1,parameter_2", THETA),
            "a.csv": table("data_1,data_2,data_3", X),
        },
    ],
    ids="+".join,
)
def test_pairs(tmp_path, files):
    assert_usual([save(tmp_path, text, name) for name, text in files.items()])


def test_sbibm_references(tmp_path):
    for i in range(2):
        folder = tmp_path / f"num_observation_{i}"
        folder.mkdir()
        save(folder, table("data_1,data_2,data_3", X[i : i + 1]), "observation.csv")
        save(folder, table("parameter_1,parameter_2", THETA[i : i + 1]), "true_parameters.csv")
        draws = table("parameter_1,parameter_2", DRAWS[i]).encode()
        (folder / "reference_posterior_samples.csv.bz2").write_bytes(bz2.compress(draws))
    info, block = read(sorted(tmp_path.glob("*/*")), "reference", NAMED)
    assert info.names is None
    assert_array_equal(block.x, X[:2])
    assert_array_equal(block.reference_draws, DRAWS[:2])
    _, block = read(sorted(tmp_path.glob("*/*")), "observations", NAMED)
    assert_array_equal(block.theta, THETA[:2])
    assert_array_equal(block.x, X[:2])


@pytest.mark.parametrize(
    ("text", "x"),
    [
        ("1,2,4", [[1, 2, 4]]),
        ("1\n2\n4\n", [[1, 2, 4]]),
        ("x,y,z\n1,2,4", [[1, 2, 4]]),
        (",0,1,2\n0,1,2,4", [[1, 2, 4]]),
        (
            "a,b,c\nNA,NA,NA\n1,,#N/A\nTRUE,-Inf,nan",
            [[np.nan] * 3, [1, np.nan, np.nan], [1, -np.inf, np.nan]],
        ),
        ("a;b;c\n1.234,5;1 000;0,25", [[1234.5, 1000, 0.25]]),
        ('a,b,c\n"1,234.5",1\'000,0.25', [[1234.5, 1000, 0.25]]),
    ],
)
def test_observations(tmp_path, text, x):
    assert_array_equal(read(save(tmp_path, text, "obs.csv"), "observations")[1].x, x)


@pytest.mark.parametrize(
    ("text", "message", "options", "x"),
    [
        ("a;b\n1.250;2", "line 2: 1.250 could be 1.25 or 1250", {"decimal": "comma"}, [[1250, 2]]),
        ("a\tb\n1,250\t2", "1,250 could be 1250 or 1.25", {"decimal": "comma"}, [[1.25, 2]]),
        ("a\n0,5\n1,5", "--decimal comma", {"decimal": "comma"}, [[0.5], [1.5]]),
        ("a\n1,5\n2,5", "--decimal comma", {"decimal": "comma"}, [[1.5], [2.5]]),
        ("a\n7\n2,5", "--decimal comma", {"decimal": "comma"}, [[7], [2.5]]),
        ("0,1\n0.5,2", "--header yes or --header no", {"header": "yes"}, [[0.5, 2]]),
        ("0,1\n0.5,2", "--header yes or --header no", {"header": "no"}, [[0, 1], [0.5, 2]]),
        ("u,400\n1,2", "line 1: 'u'", {"header": "yes"}, [[1, 2]]),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(tmp_path, text, message, options, x):
    path = save(tmp_path, text, "obs.csv")
    with pytest.raises(InputError, match=message):
        read(path, "observations", Expected())
    assert_array_equal(read(path, "observations", Expected(), **options)[1].x, x)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,c\n1,2,3\n\n4,5\n6,7,8", "line 4: 2 values where 3"),
        ("a,b,c\n1,2\n4,5,6\n6,7,8", "line 2: 2 values where 3"),
        ("a,b,c\n1,2,3\n4,5,6,7\n1,2,3", "line 3: 4 values where 3"),
        ("a,b,c\n1,2.O,3\n4,5,6", "line 2: '2.O' in column b"),
        ("1,2.O,3\n4,5,6", "line 1: '2.O' in column 1"),
        ("a,b,c\n1,2,3\nerror,error,error\n4,5,6", "line 3: 'error'"),
        (
            "a;b;c\n1,5;2;3\n1.5;2;3",
            "line 3: '1.5' in column a is not a number with a decimal comma",
        ),
        ("a,b,c\n1,2,50%", "'50%'"),
        ("id,a,b,c\n1,1,2,3\n2,1,2,3\nTotal,2,4,6", "line 4: 'Total' marks a summary"),
        ("x0,x1,x2\n<0.1,<0.2,<0.3\n1,2,3", "line 2: '<0.1'"),
        ("a,b,c\n(0.4),1,2\n(0.9),(1),(2)\n1,2,3", r"line 2: '\(0.4\)'"),
        ("a,b,c\n?,1,2\nfailed,failed,failed\n1,2,3", "lines 1 and 3 could each be the header"),
        ("<0.1,<0.2,<0.3\n1,2,3", "line 1 could be column names, or data"),
        ("a,b,c\nkg,m,s\n1,2,3", "lines 1 and 2 could each be the header"),
        ("a,b\n1,2,3\n1,2,3", "line 1 names 2 columns"),
        ("a,a,c\n1,2,3", "2 columns named 'a'"),
        ("a,b,c\n", "no rows of numbers"),
        ("\n \n", "no rows of numbers"),
        ("a,b,c\n1,2,3\n\0\0\0\0", "damaged"),
    ],
)
def test_faults_are_named_by_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(save(tmp_path, text, "obs.csv"), "observations")


@settings(max_examples=120)
@given(
    values=arrays(
        "f4", st.tuples(st.integers(1, 4), st.integers(1, 3)), elements={"allow_subnormal": False}
    ),
    style=st.sampled_from([",.", "\t.", " .", ";.", ";,", "\t,"]),
    digits=st.sampled_from(["{:.9g}", "{:.9e}", "{:.3f}", "{:.0f}"]),
    title=st.sampled_from(["", "Results\n\n", "# 1 2\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_numbers_come_back_or_the_option_is_named(
    tmp_path_factory, values, style, digits, title, encoding
):
    delimiter, mark = style
    cells = [[digits.format(value) for value in row] for row in values.tolist()]
    body = "\n".join(delimiter.join(row).replace(".", mark) for row in cells)
    text = title + delimiter.join("uvw"[: values.shape[1]]) + "\n" + body
    path = save(tmp_path_factory.getbasetemp(), text, "property.csv", encoding)
    try:
        _, block = read(path, "observations", Expected())
    except InputError as error:
        assert "--decimal" in str(error)
        decimal = "point" if mark == "." else "comma"
        _, block = read(path, "observations", Expected(), decimal=decimal)
    assert_array_equal(block.x, np.array(cells, float).astype("f4"))


@settings(max_examples=150)
@given(st.text('0123456789,,;.-e\n\n\r\t "#xθ', max_size=30))
def test_any_text_is_read_or_refused(tmp_path_factory, text):
    path = save(tmp_path_factory.getbasetemp(), text, "any.csv")
    try:
        info, block = read(path, "observations", Expected())
    except InputError as error:
        assert "any.csv" in str(error)
    else:
        assert block.x.shape == (info.n, *info.x_shape)


def test_a_column_named_like_a_weight(tmp_path, caplog):
    path = save(tmp_path, table("theta0,theta1,height,birth_weight,lw_ratio", BOTH))
    assert_usual(path, Expected())
    assert_usual(save(tmp_path, table("theta0,theta1,height,weight,age", BOTH)))
    assert not caplog.text
    path = save(tmp_path, table("theta0,theta1,u,v,w,weight", np.c_[BOTH, X[:, 0]]))
    assert "one weight per simulation" in assert_usual(path, Expected()).caveats[0]
    assert "not using the columns weight" in caplog.text
