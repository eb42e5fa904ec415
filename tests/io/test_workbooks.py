"""Excel workbooks, written by openpyxl and pandas."""

import datetime
import re
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from setreach import DataError, LimitError, limits, read_log, read_table

pytest.importorskip("python_calamine", reason="needs the extra excel")
openpyxl = pytest.importorskip("openpyxl", reason="openpyxl writes the samples")
pytestmark = pytest.mark.filterwarnings("error")

VALUES = [[1.5, 10], [2.5, 11], [-3.25, 12]]
TABLE = [["x", "u"], *VALUES]


@pytest.fixture
def write(tmp_path):
    def write(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "rig.xlsx")
        return tmp_path / "rig.xlsx"

    return write


FORMS = {
    "clean": TABLE,
    "title": [["Rig 3"], ["Rate", 100], [], *TABLE],
    "offset": [[], [], *([None, None, *row] for row in TABLE)],
    "units": [[" X ", "U (V)"], ["m", "V"], *VALUES],
    "numbers as text": [["x", "u"], ["1,5", 10], [2.5, "11"], [" -3,25", 12]],
    "dates": [["when", "x", "u"], *([datetime.datetime(2024, 3, 1), *row] for row in VALUES)],
    "footer": [*TABLE, [], ["Checked"]],
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_read_like_a_clean_sheet(write, form):
    path = write(Log=FORMS[form])
    assert_array_equal(read_table(path, ["x", "u"]), VALUES)
    assert_array_equal(read_table(path), VALUES)


def test_the_sheet_with_the_table_is_found(write):
    path = write(Empty=[], Notes=[["Logged by"], ["Rate", 100]], Log=TABLE)
    assert_array_equal(read_table(path), VALUES)
    path = write(Gains=[["p", "i"], [1, 2], [3, 4]], Log=TABLE)
    assert_array_equal(read_table(path, ["x", "u"]), VALUES)


def test_two_sheets_that_fit_need_a_choice(write):
    path = write(First=[["x", "u"], [0, 0], [1, 1]], Second=TABLE)
    with pytest.raises(DataError, match="'First', 'Second'.*sheet="):
        read_log(path, "x", "u")
    assert_array_equal(read_table(path, sheet="second"), VALUES)
    assert_array_equal(read_table(path, sheet=1), VALUES)
    for sheet in ("Third", 2):
        with pytest.raises(DataError, match="no sheet.*'First', 'Second'"):
            read_table(path, sheet=sheet)


def test_an_empty_row_is_skipped_but_not_silently(write):
    with pytest.warns(UserWarning, match="skipped 1 empty row.*first row 3"):
        assert_array_equal(read_table(write(Log=[*TABLE[:2], [], *TABLE[2:]])), VALUES)


@pytest.mark.parametrize("row", [[None, 5], ["", ""], ["#N/A", "#N/A"], ["NaN"]])
def test_empty_cells_are_a_gap(write, row):
    with pytest.warns(UserWarning, match="row 3.*2 of 3 transitions"):
        log = read_log(write(Log=[*TABLE[:2], row, *TABLE[2:]]), "x", "u")
    assert_array_equal(np.hstack(log.transitions()), [[2.5, 11, -3.25]])


def rewritten(path, *replacements):
    """The workbook with these patterns replaced in its sheet's XML."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for pattern, text in replacements:
        sheet, count = re.subn(pattern, text, members["xl/worksheets/sheet1.xml"].decode())
        assert count
        members["xl/worksheets/sheet1.xml"] = sheet.encode()
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


SPELLINGS = {
    "no cell addresses": [(r' r="[A-Z]+\d+"', "")],
    "no addresses": [(r' r="\w+"', "")],
    "some addresses": [(r' r="[A-Z]+3"', "")],
    "other quotes": [(r' r="(\w+)"', r"\n r = '\1'")],
    "a prefix": [(r"<(/?)(?=\w)", r"<\1x:"), ("xmlns=", "xmlns:x=")],
    "a newer error": [("#N/A", "#SPILL!")],
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_row_of_errors_is_a_gap_however_the_xml_is_written(write, spelling):
    path = rewritten(write(Log=[*TABLE[:2], ["#N/A", "#N/A"], *TABLE[2:]]), *SPELLINGS[spelling])
    with pytest.warns(UserWarning, match="row 3.*2 of 3 transitions"):
        log = read_log(path, "x", "u")
    assert_array_equal(np.hstack(log.transitions()), [[2.5, 11, -3.25]])


@pytest.mark.parametrize(
    "cells",
    [
        '<row r="1000000">' + "<c/>" * 1000 + "<c><v>1</v></c></row>",
        "<row/>" * 100_000 + "<row>" + "<c/>" * 1000 + "<c><v>1</v></c></row>",
        '<row><c t="n" r="xfd1048576"><v>1</v></c></row>',
    ],
    ids=["no cell addresses", "no addresses", "small letters"],
)
def test_the_size_limit_holds_however_the_xml_is_written(write, cells):
    with pytest.raises(LimitError, match="stray cell"):
        read_table(rewritten(write(Log=TABLE), ("(?=</sheetData>)", cells)))


def test_a_header_alone_has_no_samples(write):
    with pytest.raises(DataError, match="has no samples"):
        read_log(write(Log=[["Rate", 100], ["x", "u"]]), "x", "u")


def test_a_row_of_nan_from_pandas_is_a_gap(tmp_path):
    pandas = pytest.importorskip("pandas", reason="pandas writes the sample")
    values = [[1, 2], [np.nan, np.nan], [3, 4], [5, 6]]
    pandas.DataFrame(values, columns=["x", "u"]).to_excel(tmp_path / "rig.xlsx", index=False)
    with pytest.warns(UserWarning, match="2 of 3 transitions"):
        assert_array_equal(read_table(tmp_path / "rig.xlsx"), values)


def test_errors_name_the_sheet_and_the_row(write):
    with pytest.raises(DataError, match=r"rig.xlsx, sheet 'Log', row 7, column 'u': 'off' is not"):
        read_table(write(Log=[[], [], *TABLE, [4, "off"]]))
    with pytest.raises(DataError, match="'v' holds no numbers.*formulas"):
        read_table(write(Log=[["x", "v"], [1, "=A2*2"], [2, "=A3*2"]]), ["x", "v"])


def test_cut_off_and_foreign_files(write):
    path = write(Log=TABLE)
    whole = path.read_bytes()
    for content in (whole[:10], whole[: len(whole) // 2], whole[:-30], b"x,u\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(DataError, match="rig.xlsx is cut off, damaged or not an .xlsx"):
            read_table(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("letter.txt", "hello")
    with pytest.raises(DataError, match="not an .xlsx"):
        read_table(path)
    path.write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    with pytest.raises(DataError, match="password"):
        read_table(path)


def test_the_size_counts_after_unpacking(write):
    path = write(Log=[["x", "u"], *[[1, 2]] * 2000])
    with limits(entries=path.stat().st_size // 4), pytest.raises(LimitError, match="unpacked"):
        read_table(path)


def test_a_stray_cell_in_the_far_corner_is_refused_before_it_is_allocated(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = 1, 2
    book.save(tmp_path / "rig.xlsx")
    with pytest.raises(LimitError, match="stray cell"):
        read_table(tmp_path / "rig.xlsx")
