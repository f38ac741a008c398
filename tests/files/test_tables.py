"""Spectra as instruments export them."""

import csv
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from samples import TABLE, rewritten

from torchdemix import files
from torchdemix.cli import main

pytestmark = pytest.mark.usefixtures("in_scratch")
STEPS = np.arange(40)
SPECTRA = np.random.default_rng(0).integers(400, 3600, (40, 3)) / 4
AXES = {
    "rising": 400.0 + 2 * STEPS,
    "falling": np.linspace(4000, 400, 40).round(2),
    "grating": (200 + 12 * STEPS - 0.04 * STEPS**2).round(2),
    "rounded": (500 + 1.4 * STEPS).round(),
    "rounded to ties": (500 + 0.4 * STEPS).round(),
    "reciprocal": (1e5 / np.linspace(1000, 250, 40)).round(3),
    "with gaps": 1000.0 + 40 * STEPS + 200 * (STEPS > 24) + 90 * (STEPS > 7),
}
ABOVE = [
    [],
    [["Leaf 3"], ["Date: 3/4/2020 10:15"], ["Pixels: 40"], [">>>>>Begin Spectral Data<<<<<"]],
    [["Operator", "Kim"], ["Exposure", 0.5], ["Averages", 10]],
    [["PE IR SPECTRUM"], [-1], [0.25], ["sample.sp"], [40], ["DATA"]],
]
BELOW = [
    [],
    [[">>>>>End<<<<<"]],
    [[], ["Collected: 1/2/2020 4:59 PM"], ["Lamp change", 350.5], ["Slit", 2], [7], ["end of log"]],
]


def save(name, rows, delimiter=",", decimal="."):
    if name.endswith("xlsx"):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(list(row))
        return book.save(name)
    cells = [[c if isinstance(c, str) else f"{c:g}".replace(".", decimal) for c in r] for r in rows]
    with open(name, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, delimiter=delimiter).writerows(cells)


def laid_out(layout, axis, y, titled):
    names = ["leaf", "soil", "bark"][: y.shape[1]]
    title = "Wavelength (nm)"
    if layout == "across":
        rows = [["sample", *axis], *([name, *x] for name, x in zip(names, y.T, strict=True))]
        return rows if titled else [row[1:] for row in rows]
    header, body = {
        "beside": ([title, *names], np.c_[axis, y]),
        "numbered": (["", title, *names], np.c_[STEPS + 1, axis, y]),
        "repeated": (
            [x for name in names for x in (title, name)],
            np.column_stack([x for column in y.T for x in (axis, column)]),
        ),
        "stacked": ([title, "Counts"], np.c_[np.tile(axis, len(names)), y.T.ravel()]),
    }[layout]
    return [header] * titled + body.tolist()


@settings(
    max_examples=150, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
@given(
    st.sampled_from(list(AXES)),
    st.sampled_from(["beside", "numbered", "repeated", "stacked", "across"]),
    st.sampled_from([1, 3]),
    st.booleans(),
    st.sampled_from(ABOVE),
    st.sampled_from(BELOW),
    st.sampled_from(
        [("a.csv", ","), ("a.dpt", "\t"), ("a.xy", " "), ("a.txt", ";", ","), ("a.xlsx",)]
    ),
)
def test_any_export_gives_its_spectra_and_axis(kind, layout, count, titled, above, below, form):
    axis, y = AXES[kind], SPECTRA[:, :count]
    rows = laid_out(layout, axis, y, titled)
    if form[0] == "a.xy":  # white space cannot hold an empty cell
        rows = [["No" if cell == "" else cell for cell in row] for row in rows]
    save(form[0], above + rows + below, *form[1:])
    first = files.read(form[0])
    assert any("axis" in note or "header" in note for note in first.notes)
    assert any("below" in note for note in first.notes) == bool(below)
    for media in (first, rewritten(first, Path())):
        assert_array_equal(np.moveaxis(media.values, media.band_axis, 0).reshape(40, -1), y)
        assert_allclose(media.wavelengths, axis)
    if titled and layout != "stacked":
        labels = first.row_labels if layout == "across" else first.column_labels
        assert labels == ["leaf", "soil", "bark"][:count]


def read(rows, key=None, name="a.csv", **form):
    save(name, rows, **form)
    return files.read(name, key=key)


def test_names_above_repeated_titles_and_spectra_of_unequal_length():
    axis, (a, b, _) = AXES["falling"], SPECTRA.T
    body = [
        [x, u, *((x, v) if i < 30 else ("", "")), ""]
        for i, (x, u, v) in enumerate(zip(axis, a, b, strict=True))
    ]
    rows = [["leaf", "", "soil", "", ""], ["nm", "Abs", "nm", "Abs", ""], *body, [], ["leaf", ""]]
    media = read(rows)
    assert media.column_labels == ["leaf", "soil"]
    assert_array_equal(media.values, np.c_[a, np.where(STEPS < 30, b, np.nan)])
    assert_array_equal(read(rows, key="2").wavelengths, axis)


def test_spectra_on_different_axes_get_none():
    media = read([["nm", "A"] * 2, *np.c_[AXES["rising"], STEPS % 3, AXES["grating"], STEPS % 5]])
    assert (media.values.shape, media.wavelengths) == ((40, 2), None)
    assert "different axes; --key" in media.notes[0]


def test_a_map_in_long_form_or_with_positions_first():
    axis = AXES["falling"]
    rows = [[x, 7, w, v] for x in range(3) for w, v in zip(axis, SPECTRA[:, x], strict=True)]
    long = read(
        [["#X", "", "#Y", "", "#Wave", "", "#Intensity"], *rows], name="a.txt", delimiter="\t"
    )
    assert_array_equal(long.values, SPECTRA)
    assert long.column_labels == ["0 7", "1 7", "2 7"]
    wide = read([["", "", *axis], *([x, 7, *SPECTRA[:, x]] for x in range(3))])
    assert_array_equal(wide.values, SPECTRA.T)
    assert wide.row_labels == ["0 7", "1 7", "2 7"]


@settings(
    max_examples=200, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck)
)
@given(st.integers(2, 12), st.integers(2, 12), st.booleans(), st.booleans(), st.integers(0, 999))
def test_a_table_without_an_axis_loses_nothing(height, width, titled, labelled, seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(height, width)).round(4) * (rng.random((height, width)) < 0.8)
    rows = [[f"run {i}", *row] if labelled else row for i, row in enumerate(y.tolist())]
    titles = ["name"] * labelled + [f"ch{i + 5}" for i in range(width - 1)] + ["aux"]
    media = read([titles] * titled + rows, delimiter=";")
    assert_array_equal(media.values, y)
    assert media.wavelengths is None


def test_a_cameras_counters_and_whole_counts():
    axis, counts = AXES["rising"], SPECTRA[:, 0].round()
    rows = [
        ["Frame", "Column", "Wavelength", "Intensity"],
        *np.c_[np.ones(40), STEPS, axis, counts],
    ]
    assert_array_equal(read(rows).values, counts)
    assert_array_equal(read(np.c_[axis, counts]).values, counts)  # as 400,573


def test_headers_of_numbers():
    axis = AXES["rising"]
    numbered = read([["Wavelength", 1, 2, 3], *np.c_[axis, SPECTRA]])
    assert (numbered.column_labels, numbered.band_axis) == (["1", "2", "3"], 0)
    for titles in (axis, [f"X{x:g}" for x in axis]):
        rows = [["id", "moisture", *titles], *([7 - i, 0.5, *x] for i, x in enumerate(SPECTRA.T))]
        assert_array_equal(read(rows).values, SPECTRA.T)
        assert_array_equal(read(rows).wavelengths, axis)


@pytest.mark.parametrize(
    ("title", "kind"),
    [("X", "grating"), ("波长(nm)", "reciprocal"), ("Field", "rising"), ("Potential", "falling")],
)
def test_an_axis_after_a_row_number_may_have_any_title(title, kind):
    media = read([["No.", title, "Y"], *np.c_[STEPS + 1, AXES[kind], SPECTRA[:, 0]]])
    assert_array_equal(media.values, SPECTRA[:, 0])
    assert_allclose(media.wavelengths, AXES[kind])


def test_a_titled_curve_after_a_row_number_stays_data():
    data = np.c_[AXES["grating"], SPECTRA[:, 0]]
    assert_array_equal(read([["No.", "growth", "Y"], *np.c_[STEPS + 1, data]]).values, data)


def test_a_second_axis_among_the_data_is_named():
    media = read([["Energy", "CPS", "B.E."], *np.c_[AXES["rising"], SPECTRA[:, 0], 900 - STEPS]])
    assert "took column 'B.E.' for data, though even steps suggest an axis" in media.notes


def test_the_usgs_mark_for_a_deleted_band_is_missing():
    media = read([["splib07a Record=1: Quartz"], [-1.23e34], [0.5], [0.25]], name="a.txt")
    assert_array_equal(media.values, [np.nan, 0.5, 0.25])
    assert "took -1.23e+34 for missing, in 1 of its cells" in media.notes


def test_data_that_only_rise_stay_data_and_the_doubt_is_named():
    rising = np.sort(SPECTRA, 0)
    assert_array_equal(read(rising).values, rising)
    assert "column 1 could be an axis, but was taken for data; --key 2-3" in read(rising).notes[0]
    assert_array_equal(read(rising, key="2-3").wavelengths, rising[:, 0])
    assert "first row could be an axis" in read(rising.T).notes[0]
    assert read(SPECTRA).notes == []


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("id,a,b\n1A,1.5,-2.25\n1B,300,4e-3\n2A,0.125,6", ["1A", "1B", "2A"]),
        ("name,a,b\n1,1.5,-2.25\nblank,300,4e-3\n2,0.125,6", ["1", "blank", "2"]),
        (
            "who,a,b\nAnn,1.5,-2.25\nBo,300,4e-3\nCy,0.125,6\nTotal,301.625,3.754",
            ["Ann", "Bo", "Cy"],
        ),
    ],
)
def test_labels(text, labels):
    Path("a.csv").write_text(text)
    assert_array_equal(files.read("a.csv").values, TABLE)
    assert files.read("a.csv").row_labels == labels


@pytest.mark.parametrize("line", [1, 2, 20, 39, 40])
@pytest.mark.parametrize("fault", [[500, "oops"], ["5o0", 7.5], [500, 7.5, 1], ["about 500", 7.5]])
def test_a_damaged_row_is_never_taken_for_a_setting(line, fault):
    rows = np.c_[AXES["rising"], SPECTRA[:, 0]].tolist()
    rows[line - 1] = fault
    with pytest.raises(ValueError, match=f"line {line}: "):
        read(rows)


def test_two_blocks_are_one_table_only_on_one_axis():
    first, second = (np.c_[AXES["rising"], y].tolist() for y in SPECTRA.T[:2])
    assert_array_equal(read([*first, ["Scan 2"], *second]).values, SPECTRA[:, :2])
    with pytest.raises(ValueError, match="line 40: 'paused' parts two blocks"):
        read([*first[:-1], ["paused"], first[-1]])
    with pytest.raises(ValueError, match="two blocks of numbers, in lines 1 to 40 and 42 to 71"):
        read([*first, ["Scan 2"], *second[10:]])


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_labels_that_look_like_formulas_stay_text(name):
    labels = ["=SUM(A1:A2)", "+cmd", "-2 dB", "@lab"]
    rows = [["id", "=a", "b"], *([label, -1.5, 2] for label in labels)]
    read([["id", "a", "b"], *([f"s{i}", -1.5, 2] for i in range(4))], name=name)
    if name == "a.xlsx":
        book = openpyxl.load_workbook(name)
        for cell, row in zip(book.active["A"], rows, strict=True):
            cell.value, cell.data_type = row[0], "s"
        book.save(name)
    media = files.read(name) if name == "a.xlsx" else read(rows)
    media.write(Path("out" + name), media.values)
    assert files.read("out" + name).row_labels == labels
    if name == "a.xlsx":
        assert {c.data_type for c in openpyxl.load_workbook("outa.xlsx").active["A"]} == {"s"}
    else:
        assert Path("outa.csv").read_text().splitlines()[:2] == [
            "id,'=a,b",
            "'=SUM(A1:A2),-1.5,2.0",
        ]


def test_workbooks_name_their_sheets_and_empty_formulas():
    book = openpyxl.Workbook()
    book.active.append(["Exposure", 3])
    sheet = book.create_sheet("Run 2")
    for row in ([], [None, "a", "b"], *([None, *row] for row in TABLE.tolist())):
        sheet.append(row)
    book.save("a.xlsx")
    assert_array_equal(files.read("a.xlsx").values, TABLE)
    assert "took the sheet 'Run 2'" in files.read("a.xlsx").notes[0]
    assert_array_equal(files.read("a.xlsx", key="Run 2!b").values, TABLE[:, 1])
    with pytest.raises(ValueError, match="no sheet 'x'; its sheets are Sheet, Run 2"):
        files.read("a.xlsx", key="x!b")
    sheet["C4"] = "=C3*2"
    book.save("a.xlsx")
    with pytest.raises(ValueError, match="line 4: a formula has no stored value"):
        files.read("a.xlsx")


@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("a.txt", b"##TITLE=x\n##JCAMP-DX=4.24\n##XYDATA=(X++(Y..Y))\n1 2 3\n4 5 6", "JCAMP-DX"),
        ("a.jdx", b"##TITLE=x\n##JCAMP-DX= 5\n", "JCAMP-DX"),
        ("a.dat", (SPECTRA * 4).astype("u2").tobytes(), "binary, not text"),
        ("a.spc", SPECTRA.astype("f4").tobytes(), "binary, not text"),
        ("a.0", b"\n\n\xfe\xfe" + bytes(99), "Bruker OPUS"),
        ("a.csv", b"PK\x03\x04" + bytes(99), "ZIP archive"),
    ],
    ids=range(6),
)
def test_other_contents_are_refused_by_name(name, contents, message):
    Path(name).write_bytes(contents)
    with pytest.raises(ValueError, match=message):
        files.read(name)


def test_a_plain_table_under_jcamp_like_comments_is_read():
    Path("a.txt").write_text(
        "##NAMES=Quartz\n##RRUFFID=R1\n1.5, -2.25\n300, 4e-3\n0.125, 6\n##END="
    )
    assert_array_equal(files.read("a.txt").values, TABLE)


def test_a_matrix_in_a_config_keeps_or_names_its_columns():
    Path("c.yaml").write_text(
        "problem: {components: {x: {class: priors.Sparse, "
        "basis: {class: bases.Dictionary, atoms: {file: a.csv}}}}}"
    )
    save("a.csv", np.c_[AXES["falling"], SPECTRA])
    with pytest.warns(UserWarning, match="a.csv: column 1 could be an axis.*key: 2-4"):
        assert files.read_config("c.yaml").components["x"].basis.in_shape == (4,)
    save("a.csv", np.c_[AXES["rising"], SPECTRA])
    with pytest.warns(UserWarning, match="a.csv: took column 1 for an axis"):
        assert files.read_config("c.yaml").components["x"].basis.in_shape == (3,)


def test_solve_writes_the_shares_of_a_dictionary():
    save("a.csv", SPECTRA)
    save("y.csv", np.c_[AXES["falling"], SPECTRA @ [0.25, 0.75, 0]])
    Path("c.yaml").write_text(
        "problem: {components: {x: {class: priors.Simplex, "
        "basis: {class: bases.Dictionary, atoms: {file: a.csv}}}}}"
    )
    assert main(["solve", "y.csv", "--config", "c.yaml"]) == 0
    assert_allclose(np.load("solved/x.coefficients.npy"), [0.25, 0.75, 0], atol=1e-4)


def test_separate_keeps_the_axis_and_the_titles():
    save("a.xy", [["Wavenumber", "A"], *np.c_[AXES["falling"], SPECTRA[:, 0]]], " ")
    assert main(["separate", "a.xy", "--preset", "tonal", "--out", "o"]) == 0
    parts = [np.loadtxt(f"o/{name}.xy", skiprows=1) for name in ("tonal", "transient", "residual")]
    assert_array_equal(parts[0][:, 0], AXES["falling"])
    assert_allclose(sum(parts)[:, 1], SPECTRA[:, 0])
