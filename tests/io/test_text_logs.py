"""Text files as people save them give the numbers of a clean one, or an error that says why not."""

import csv
import io
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from setreach import DataError, Trajectory, read_log, read_table

pytestmark = pytest.mark.filterwarnings("error")

NAN = np.nan
NAMES = ["level", "temp", "pump"]
VALUES = [[1.5, 20.25, 0.5], [1.75, 1020.5, 0.25], [-2.125, 21, 1], [2.5, 21.5, 0]]
HEADER = "level,temp,pump\n"
ROWS = "1.5,20.25,0.5\n1.75,1020.5,0.25\n-2.125,21,1\n2.5,21.5,0\n"
CLEAN = HEADER + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def write(tmp_path):
    def write(content, name="rig.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def each_line(pattern, text=CLEAN):
    return "".join(pattern.format(line) + "\n" for line in text.splitlines())


FORMS = {
    "clean": CLEAN,
    **{c: CLEAN.encode(c) for c in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{
        codec: (title + "\n" + CLEAN).encode(codec)
        for codec, title in [("cp1252", "Küche, 20 °C"), ("cp1251", "Опыт"), ("gbk", "水箱实验")]
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "padding at the end": CLEAN + "\0\0\0\x1a",
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and blanks": GERMAN.replace(";", "  "),
    "decimal commas in quotes": each_line('"{}"', GERMAN.replace(";", '","')),
    "thousands points": GERMAN.replace("1020", "1.020"),
    "thousands blanks": GERMAN.replace("1020", "1\u00a0020"),
    "thousands commas": CLEAN.replace("1020.5", '"1,020.5"'),
    "separator hint": "sep=;\n" + GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "runs of blanks": each_line("  {} ", CLEAN.replace(",", "    ")),
    "blanks and tabs": CLEAN.replace(",", " \t").replace("1.75 \t", "1.75 "),
    "stray blanks": each_line(" {} ", CLEAN.replace(",", " , ")),
    "title": "Run 5 of 7, 2024\n\n" + CLEAN,
    "padded title": "Rig 3,,\n,,\n" + CLEAN,
    "settings": "Rate,100\nGain,2.5,\nOffsets,1,2\n" + CLEAN,
    "settings above semicolons": "Rate: 0.5, gain: 2\n" + GERMAN,
    "comments": '# a 5" pipe, "open\n% b\n// c\n' + CLEAN.replace("-2", "# note\n-2"),
    "header in a comment": "# made today\n# " + CLEAN,
    "header in a comment, blanks": "# " + CLEAN.replace(",", " "),
    "units row": HEADER + "m,°C,V\n" + ROWS,
    "rule below the header": (HEADER + "-----,----,----\n" + ROWS).replace(",", " "),
    "group row": "Tank,,Drive\n" + CLEAN,
    "units in names": "Level (m),TEMP [°C],Pump(V)\n" + ROWS,
    "units in names, blanks": "Level (m) Temp (C) Pump (V)\n" + ROWS.replace(",", " "),
    "empty rows": CLEAN.replace("\n", "\n\n  \n"),
    "separators at the end": CLEAN + ",,\n,,\n",
    "separator after each line": each_line("{},"),
    "separator after each row": HEADER + each_line("{},", ROWS),
    "footer": CLEAN + "\nEnd of run 2\n",
    "dates": "when," + HEADER + each_line("2024-03-01 12:00:00,{}", ROWS) + "End of log\n",
    "dates with blanks": "when," + HEADER + each_line("Mar 1 2024 12:00,{}", ROWS),
    "dates between blanks": ("when," + HEADER + each_line("1.3.2024 12:00,{}", ROWS)).replace(
        ",", " "
    ),
    "notes": HEADER.replace("\n", ",note\n") + each_line('{},"a; b, c\nd"', ROWS),
    "one note": "level,temp,pump,note\n" + each_line("{},", ROWS).replace("1,\n", "1,ok\n"),
    "number spellings": CLEAN.replace("-2.125", "\u22122125e-3").replace("1.75", "+.175D1"),
    "true and false": CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",false\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_read_like_a_clean_file(write, form):
    path = write(FORMS[form])
    assert_array_equal(read_table(path, NAMES), VALUES)
    assert_array_equal(read_table(path), VALUES)


@pytest.mark.parametrize("above", ["", "Tank log\n", "# a comment\n", "Run 5 of 7 today\n\n"])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_no_header(write, above, delimiter):
    path = write(above + ROWS.replace(",", delimiter), "RIG.TXT")
    log = read_log(path, [0, 1], -1)
    assert_array_equal(np.hstack([log.x, log.u]), VALUES)
    assert (log.state_names, log.input_names) == (("x[0]", "x[1]"), ("u[0]",))


@settings(max_examples=60, deadline=None, database=None, derandomize=True)
@given(
    rows=st.integers(2, 4).flatmap(
        lambda n: st.lists(
            st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=n, max_size=n),
            min_size=3,
            max_size=6,
        )
    ),
    delimiter=st.sampled_from(",;\t |"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_what_the_csv_module_writes_comes_back_bit_for_bit(
    tmp_path_factory, rows, delimiter, quoting
):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(
        ["abcd"[: len(rows[0])], *rows]
    )
    path = tmp_path_factory.getbasetemp() / "written.csv"
    path.write_bytes(text.getvalue().encode())
    assert_array_equal(read_table(path), rows)


def test_columns_by_name_number_and_slice(write):
    path = write("when,Level (m),temp,pump\n" + each_line("noon,{}", ROWS))
    expected = np.array(VALUES)
    assert_array_equal(read_table(path, [" PUMP ", 1]), expected[:, [2, 0]])
    assert_array_equal(read_table(path, slice(2, None)), expected[:, 1:])
    assert_array_equal(read_table(str(path), np.arange(1, 3)), expected[:, :2])
    log = read_log(path, ["level", 2], "pump")
    assert (log.state_names, log.input_names) == (("Level (m)", "temp"), ("pump",))


def test_a_number_in_the_title_does_not_make_commas_decimal(write):
    table = read_table(write("Results of run 5\nx,u\n1,2\n3,4\n5,6\n"))
    assert_array_equal(table, [[1, 2], [3, 4], [5, 6]])


def test_an_exact_name_beats_another_case(write):
    assert_array_equal(read_table(write("t,T\n1,2\n3,4\n"), ["T", "t"]), [[2, 1], [4, 3]])


@pytest.mark.parametrize(
    ("codec", "name"),
    [("cp1252", "Höhe °"), ("cp1250", "Výška ř"), ("cp1251", "Уровень"), ("cp932", "水位表")],
)
def test_names_in_code_pages(write, codec, name):
    path = write(CLEAN.replace("level", name).encode(codec))
    assert read_log(path, name, "pump").state_names == (name,)
    assert read_log(path, 0, 2, encoding=codec).state_names == (name,)


@pytest.mark.parametrize("missing", ["", " ", "NaN", "NA", "n/a", "#N/A", "#DIV/0!", "null"])
def test_an_empty_cell_is_a_gap(write, missing):
    path = write(f"x,u\n0,10\n1,11\n{missing},12\n3,13\n4,14\n")
    with pytest.warns(UserWarning, match=r"line 4, where 'x' .* 2 of 4 transitions") as caught:
        x, u, following = read_log(path, "x", "u").transitions()
    assert_array_equal(np.hstack([x, u, following]), [[0, 10, 1], [3, 13, 4]])
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("row", [",", '"",""', "x1,u1", "#2,12"])
def test_rows_are_not_joined_across_empty_cells_a_restart_or_a_dropped_sample(write, row):
    path = write(f"x1,u1\n0,10\n1,11\n{row}\n3,13\n4,14\n")
    with pytest.warns(UserWarning, match="2 of 4 transitions"):
        assert_array_equal(read_table(path, "x1").ravel(), [0, 1, NAN, 3, 4])


@pytest.mark.parametrize("first", [",", ",10", "NaN,NaN"])
def test_a_gap_in_the_first_row_keeps_its_place(write, first):
    with pytest.warns(UserWarning, match="1 of 2 transitions"):
        table = read_table(write(f"x,u\n{first}\n1,11\n2,12\n"), "x")
    assert_array_equal(table.ravel(), [NAN, 1, 2])


def test_gaps_that_cost_nothing_are_silent(write):
    log = read_log(write("x,spare,u\n0,,10\n1,oops,11\n2,,\n"), "x", "u")
    assert log.n_transitions == 2


def test_a_missing_input_costs_one_transition(write):
    with pytest.warns(UserWarning, match="1 of 3 transitions"):
        read_log(write("x,u\n0,10\n1,\n2,12\n3,13\n"), "x", "u")


def test_subsampling(write):
    rows = [f"{k},{k // 2}" for k in range(9)]
    log = read_log(write("\n".join(["x,u", *rows])), "x", "u", every=2)
    assert_array_equal(np.hstack([log.x, log.u]), [[2 * k, k] for k in range(5)])
    with pytest.warns(UserWarning, match="input changes within 2 of 2 steps"):
        read_log(write("\n".join(["x,u", *rows])), "x", "u", every=4)
    rows[3] = ",1"
    with pytest.warns(UserWarning, match="1 of 4 transitions"):
        log = read_log(write("\n".join(["x,u", *rows])), "x", "u", every=2)
    assert_array_equal(log.transitions()[0].ravel(), [0, 4, 6])


def test_a_long_file_keeps_its_rows_and_line_numbers(write):
    rows = [f"{k};{k},5;" for k in range(30_000)]
    rows[20_000] += "7"
    text = "\r\n".join(["k;x;late", *rows])
    with pytest.warns(UserWarning, match="gaps"):
        table = read_table(write(text))
    assert_array_equal(table[:, 1], np.arange(30_000) + 0.5)
    assert np.flatnonzero(table[:, 2] == 7).tolist() == [20_000]
    with pytest.raises(DataError, match=r"line 29002, column 'x'.*decimal point"):
        read_table(write(text.replace("29000,5", "29000.5")), "x")


REFUSED = [
    (CLEAN, "levle", r"line 1: there is no column 'levle'.*'level', 'temp', 'pump'.*mean 'level'"),
    (CLEAN, 3, "no column 3.*0 to 2"),
    (ROWS, "level", "no line that names.*0 to 2"),
    ("x,x\n1,2\n", "x", "line 1.*more than one column"),
    ("T (in),T (out)\n1,2\n", "T", "more than one column"),
    (CLEAN.replace("1.5,20", "about 1.5,20"), NAMES, "line 2, column 'level': 'about 1.5' is not"),
    (CLEAN.replace("21,", "2_1,"), NAMES, "line 4, column 'temp'"),
    (CLEAN.replace("21,", "10²,"), NAMES, "line 4, column 'temp'"),
    (CLEAN.replace("21,", "-inf,"), NAMES, "line 4: 'temp' is infinite"),
    (CLEAN[:-6], "level", "line 5 has 2 cells.*cut off"),
    (CLEAN.replace("1\n", "1,"), "level", "line 4 has 6 cells"),
    (CLEAN.replace("-2", "paused\n-2"), NAMES, "line 4 has text between rows"),
    (CLEAN + "Total,3,4\n", "temp", "line 6.*summary"),
    ("a b c\n1 2 3\n4 6\n7 8 9\n", "a", "line 3 has 2 cells"),
    ("a b c n\n1 2 3 ok\n4 6 ok\n7 8 9 ok\n", "b", "line 3 has 3 cells between blanks"),
    ("x\n1\n\n2\n", None, "line 3 is empty"),
    ("x\tu\n1,234\t1\n2,345\t2\n", None, "line 2, column 'x': '1,234' is ambiguous"),
    ("x;u\n1,5;1\n1.234;2\n", None, "line 3, column 'x': '1.234' is ambiguous"),
    ("x;u\n1,5;1\n2,5;1\n3.5;2\n", None, "line 4.*decimal point"),
    ("x,u\n1,5,2,5\n3,5,4,5\n", [0, 1], "line 1 has 2 names, but line 2 has 4 cells.*decimals"),
    ("x,u\n7,1.5,2.5\n8,3.5,4.5\n", "x", "line 1 has 2 names"),
    ("about 1.5\t2\t3\n4\t5\t6\n7\t8\t9\n", None, "line 1 has both words and numbers"),
    ("t,1,2\n0,5,6\n1,7,8\n", [1, 2], "line 1 has both words and numbers.*header_line=1"),
    ('x,n\n1,a\n2,"b\n3,c\n4,d"\n5,e\n', "x", "line 3 opens a quote"),
    ("x,u\n1,\n2,\n", "u", "column 'u' holds no numbers"),
    (HEADER, None, "no rows of numbers"),
    ("<html><body>Not found</body></html>", None, "no rows of numbers"),
    ("", None, "is empty"),
    (b"\xef\xbb\xbf", None, "no rows of numbers"),
    (b"PK\x03\x04" + bytes(40), None, "zip archive"),
    (bytes(range(256)) * 4, None, "binary data"),
    ("1," * 700_000, None, "line of more than"),
]


@pytest.mark.parametrize(("content", "columns", "message"), REFUSED, ids=[r[2] for r in REFUSED])
def test_errors_name_the_file_the_line_and_the_cause(write, content, columns, message):
    with pytest.raises(DataError, match=f"rig.csv.*{message}"):
        read_table(write(content), columns)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x\tu\n1,234\t1\n", {"decimal": ","}, [[1.234, 1]]),
        ("x\tu\n1,234\t1\n", {"decimal": "."}, [[1234, 1]]),
        ("x;u\n1,5;1.234\n", {"decimal": ","}, [[1.5, 1234]]),
        ("x\n1,5\n2,5\n", {"decimal": ","}, [[1.5], [2.5]]),
        ("x:u\n1:2\n", {"delimiter": ":"}, [[1, 2]]),
        ("t,1,2\n0,5,6\n", {"header_line": 1}, [[0, 5, 6]]),
        ("7,8\n" * 1500 + "x,u\n1,2\n", {"header_line": 1501}, [[1, 2]]),
        ("0,1\n0.5,1.5\n", {"header_line": 0}, [[0, 1], [0.5, 1.5]]),
    ],
    ids=range(8),
)
def test_options_settle_what_is_ambiguous(write, content, options, expected):
    assert_array_equal(read_table(write(content), **options), expected)


def test_numbers_as_names(write):
    assert_array_equal(read_table(write("t,1,2\n0,5,6\n1,7,8\n"), ["t", "2"]), [[0, 6], [1, 8]])
    assert_array_equal(read_table(write(",0,1\n0,5,6\n1,7,8\n"), ["0", "1"]), [[5, 6], [7, 8]])
    with pytest.warns(UserWarning, match="pandas.*header_line=1"):
        assert len(read_table(write("0,1\n0.5,1.5\n"))) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"states": []}, "states is empty"),
        ({"states": {"level", "temp"}}, "no order"),
        ({"inputs": 1.5}, "inputs holds 1.5"),
        ({"inputs": 0}, "both a state and an input"),
        ({"every": 0}, "every must be"),
        ({"every": 4}, "4 sample.*needs 5"),
        ({"sheet": 0}, "sheet does not apply"),
        ({"decimal": ";"}, "decimal must be"),
        ({"delimiter": ", "}, "one character"),
        ({"encoding": "klingon"}, "no text encoding"),
    ],
)
def test_bad_arguments(write, arguments, message):
    with pytest.raises(DataError, match=message):
        read_log(write(CLEAN), **{"states": "level", "inputs": "pump", **arguments})


def test_a_log_of_nothing_but_gaps(write):
    with pytest.raises(DataError, match="2 of 2 transitions.*one sample rate"):
        read_log(write("x,u\n1,1\n,1\n3,1\n"), "x", "u")


def test_paths_that_are_no_table(tmp_path, write):
    with pytest.raises(FileNotFoundError, match="absent.csv"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(IsADirectoryError, match="folder"):
        read_table(tmp_path)
    with pytest.raises(DataError, match=r"extension \.pkl.*\.csv"):
        read_table(write(CLEAN, "rig.pkl"))


@pytest.mark.parametrize(
    ("name", "rows"), [("tclab_two_heaters_1s.txt", 599), ("tclab_random_steps_3s.txt", 201)]
)
def test_heater_logs(shared_data, name, rows):
    path = shared_data / "logs" / name
    expected = np.loadtxt(path, delimiter=",", skiprows=1)
    assert_array_equal(read_table(path), expected)
    log = read_log(path, ["temperature 1", "temperature 2"], ["Heater 1", "Heater 2"])
    assert_array_equal(np.hstack([log.u, log.x]), expected[:, 1:5])
    assert log.n_transitions == rows - 1


def test_arm_logs(shared_data):
    paths = [shared_data / "logs" / f"schunk_arm_{part}.csv" for part in ("trajectory", "input")]
    log = Trajectory(*map(read_table, paths))
    assert_array_equal(log.x, np.loadtxt(paths[0], delimiter=","))
    assert_array_equal(log.u, np.loadtxt(paths[1], delimiter=","))
    assert log.n_transitions == 936


@pytest.mark.parametrize(
    "text", ["x,u", "t;x (m);u\r\n\r\n", "x,u\n,\n", "Rate,100\nx,u\n", "Rig 3\nx,u\nm,V\n"]
)
def test_a_header_alone_has_no_samples(tmp_path, text):
    (tmp_path / "rig.csv").write_text(text)
    for read in (read_table, lambda path: read_log(path, "x", "u")):
        with pytest.raises(DataError, match="rig.csv has no samples"):
            read(tmp_path / "rig.csv")


@pytest.mark.parametrize("error", ["#SPILL!", "#CALC!", "#WERT!", "#GETTING_DATA"])
def test_any_spreadsheet_error_is_a_gap(tmp_path, error):
    (tmp_path / "rig.csv").write_text(f"x,u\n1,2\n{error},{error}\n3,4\n")
    with pytest.warns(UserWarning, match="line 3"):
        assert_array_equal(read_table(tmp_path / "rig.csv"), [[1, 2], [np.nan, np.nan], [3, 4]])


def test_a_column_with_units_in_its_cells_is_not_left_out_silently(tmp_path):
    (tmp_path / "rig.csv").write_text("x,u\n1.5 m,2\n1.75 m,3\n")
    with pytest.warns(UserWarning, match="'x' was left out.*'1.5 m'"):
        assert_array_equal(read_table(tmp_path / "rig.csv"), [[2], [3]])


def stamped(stamp, text):
    return "".join(stamp.format(k) + line for k, line in enumerate(text.splitlines(True)))


@pytest.mark.parametrize(
    "stamp", ["12:00:0{}.123 -> ", "[2024-03-01 12:00:0{},123] ", "12:00:0{} ", "9:00:0{} PM\t"]
)
@pytest.mark.parametrize(
    "text", [CLEAN, GERMAN, CLEAN.replace(",", "\t"), CLEAN.replace(",", ", "), "Ready\n" + CLEAN]
)
def test_the_stamps_of_a_serial_monitor_are_a_column(write, stamp, text):
    path = write(stamped(stamp, text))
    assert_array_equal(read_table(path), VALUES)
    assert_array_equal(read_log(path, NAMES[:2], 3, time=0).x, np.array(VALUES)[:, :2])


def test_two_whole_numbers_behind_a_stamp(write):
    rows, apart, joined = "512,30\n513,31\n", [[512, 30], [513, 31]], [[512.3], [513.31]]
    assert_array_equal(read_table(write(stamped("12:00:0{}.123 -> ", rows))), apart)
    for stamp in ("12:00:0{} ", "12:00:0{}\t", "[12:00:0{}] "):
        assert_array_equal(read_table(write("Time\tLevel\n" + stamped(stamp, rows))), joined)
        path = write("Log of the bench\n" + stamped(stamp, rows))
        with pytest.raises(DataError, match="512,30.*delimiter=',' or decimal=','"):
            read_table(path)
        assert_array_equal(read_table(path, delimiter=","), apart)
        assert_array_equal(read_table(path, decimal=","), joined)


@pytest.mark.parametrize("cell", ["Level: {}", "level={}", '"12:00:00 -> {}"'])
def test_numbers_behind_a_label_are_not_left_out_silently(write, cell):
    with pytest.warns(UserWarning, match="column 0 was left out"):
        read_table(write("".join(f"{cell.format(k)},30,1\n" for k in (512, 513))))


@pytest.mark.parametrize("label", ["Temp: ", "T1:\t", "water level = ", "12:00:00.123 -> Temp: "])
@pytest.mark.parametrize("greeting", ["", "Sensor ready\n"])
def test_a_pair_behind_a_label_may_be_one_number_or_two(write, label, greeting):
    path = write(f"{greeting}{label}512,30\n{label}513,31\n")
    with pytest.raises(DataError, match="512,30.*delimiter=',' or decimal=','"):
        read_table(path)
    assert_array_equal(read_table(path, delimiter=","), [[512, 30], [513, 31]])
    assert_array_equal(read_table(path, decimal=","), [[512.3], [513.31]])


def test_labels_among_several_numbers_leave_the_comma_decimal(write):
    path = write("Hum: 40 Temp: 21,5\nHum: 41 Temp: 21,75\n")
    assert_array_equal(read_table(path), [[40, 21.5], [41, 21.75]])


@pytest.mark.parametrize("marks", [",.", ";,", " ."])
@pytest.mark.parametrize(
    ("row", "outcome"),
    [
        ("on,2.5,3", [2.5]),
        ("", []),
        ("#on,2.5,3", [NAN]),
        ("mode,x,u", [NAN]),
        ('"on",2.5,3', [2.5]),
        ("on,2.5", "has 2 cells"),
        ("on,2.5,3,4", "has 4 cells"),
        ("on,2_5,3", "is not a number"),
        ("paused", "has text between rows"),
    ],
)
def test_one_odd_row_far_down_a_regular_table(write, marks, row, outcome):
    text = "mode,x,u\n" + "on,1.5,3\n" * 3400 + row + "\non,0.5,3\n"
    path = write(text.translate(str.maketrans(",.", marks)))
    if isinstance(outcome, str):
        with pytest.raises(DataError, match=f"line 3402.*{outcome}"):
            read_table(path, "x")
        return
    with pytest.warns(UserWarning, match="line 3402") if NAN in outcome else nullcontext():
        assert_array_equal(read_table(path, "x").ravel(), [1.5] * 3400 + outcome + [0.5])


def test_a_late_cell_may_settle_the_decimal_mark(write):
    path = write("x\tu\n1,234\t1\n" + "2\t1\n" * 1500 + "2,5\t1\n")
    assert_array_equal(read_table(path, "x")[[0, -1]], [[1.234], [2.5]])
