"""LabVIEW measurement files, in each layout that the writer offers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from setreach import DataError, LimitError, limits, read_log, read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAN = np.nan
FIRST = [[1.125, 10], [2.25, 11], [-3.5, 12]]
SECOND = [[4.75, 13], [5.5, 14], [6.25, 15]]
JOINED = [[1.125, 10, 2.25], [2.25, 11, -3.5], [-3.5, 12, 4.75], [4.75, 13, 5.5], [5.5, 14, 6.25]]
APART = JOINED[:2] + JOINED[3:]


def segment(rows, x0=0.0, clock=0.0, steps=(0.5, 0.5), names=("x", "u"), samples=None):
    return rows, x0, clock, steps, names, samples or [len(rows)] * len(names)


def lvm(*segments, x_columns="One", separator="\t", decimal=".", headings=True):
    def number(value, form=".6f"):
        return "" if value is None else format(value, form).replace(".", decimal)

    def setting(name, values):
        spread = [c for value in values for c in ([value, ""] if x_columns == "Multi" else [value])]
        return [name, *spread, ""]

    lines = [
        ["LabVIEW Measurement", ""],
        ["Writer_Version", "2"],
        ["Reader_Version", "2"],
        ["Separator", "Tab" if separator == "\t" else "Comma"],
        ["Decimal_Separator", decimal],
        ["Multi_Headings", "Yes" if headings else "No"],
        ["X_Columns", x_columns],
        ["Description", "Bench 2\\2C morning"],
        ["***End_of_Header***", ""],
    ]
    for index, (rows, x0, clock, steps, names, samples) in enumerate(segments):
        if headings or not index:
            time = f"09:{int(clock // 60):02}:{number(clock % 60, '09.6f')}"
            titles = [c for name in names for c in ("X_Value", name)]
            lines += [
                ["", ""],
                ["Channels", str(len(names)), ""],
                setting("Samples", map(str, samples)),
                setting("Date", ["2024/03/01"] * len(names)),
                setting("Time", [time] * len(names)),
                setting("X0", [number(x0, ".16E")] * len(names)),
                setting("Delta_X", map(number, steps)),
                ["***End_of_Header***", "", ""],
                [*(titles if x_columns == "Multi" else ["X_Value", *names]), "Comment"],
            ]
        for k, row in enumerate(rows):
            times = [number(x0 + k * step) for step in steps]
            cells = list(map(number, row))
            if x_columns == "Multi":
                cells = [c for pair in zip(times, cells, strict=True) for c in pair]
            else:
                cells = [times[0] if x_columns == "One" else "", *cells]
            lines.append(cells + ['2" valve\\2C open'] * (k == 0))
    return "".join(separator.join(line) + "\r\n" for line in lines)


@pytest.fixture
def write(tmp_path):
    def write(text, name="rig.lvm"):
        (tmp_path / name).write_bytes(text.encode("cp1252"))
        return tmp_path / name

    return write


def transitions(path, **options):
    return np.hstack(read_log(path, "x", "u", **options).transitions()).tolist()


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize("marks", ["\t.", "\t,", ",."])
@pytest.mark.parametrize(
    "second, expected",
    [
        ({"x0": 1.5}, JOINED),
        ({"x0": 1.5, "clock": 1.5}, JOINED),
        ({"clock": 1.5}, JOINED),
        ({}, APART),
        ({"x0": 2.0, "clock": 2.0}, APART),
        ({"clock": 600}, APART),
        ({"x0": 1.5, "clock": 600}, APART),
    ],
)
def test_segments_are_joined_only_without_a_pause(write, x_columns, marks, second, expected):
    segments = segment(FIRST), segment(SECOND, **second)
    text = lvm(*segments, x_columns=x_columns, separator=marks[0], decimal=marks[1])
    assert transitions(write(text)) == expected


@pytest.mark.parametrize("x0, expected", [(1.5, JOINED), (0, APART), (7, APART)])
def test_under_one_header_the_x_values_show_a_pause(write, x0, expected):
    assert transitions(write(lvm(segment(FIRST), segment(SECOND, x0), headings=False))) == expected


@pytest.mark.parametrize("last_three, expected", [([6.1, 8, 10], JOINED), ([60, 62, 64], APART)])
def test_a_loop_that_writes_one_sample_a_segment(write, last_three, expected):
    times = zip(FIRST + SECOND, [0, 2.1, 4, *last_three], strict=True)
    segments = [segment([row], clock=time, steps=(1, 0.001)) for row, time in times]
    assert transitions(write(lvm(*segments, x_columns="No"))) == expected


@pytest.mark.parametrize("time", [None, "x_value", 0])
def test_a_pause_between_single_samples_under_one_header(write, time):
    rows = zip(FIRST + SECOND, [0, 2, 4, 60, 62, 64], strict=True)
    path = write(lvm(*(segment([row], x0) for row, x0 in rows), headings=False))
    with pytest.warns(UserWarning, match="1 pause.*line 22, after a step of 56"):
        assert transitions(path, time=time) == APART
    afresh = lvm(segment(FIRST), segment(SECOND, clock=1.5), x_columns="Multi")
    assert transitions(write(afresh), time=time) == JOINED


def test_a_table_marks_the_break_and_every_starts_afresh(write):
    held = [[[k, 1] for k in range(start, start + n)] for start, n in ((0, 4), (10, 5))]
    path = write(lvm(*map(segment, held)))
    with pytest.warns(UserWarning, match="2 recordings.*line 32"):
        assert_array_equal(read_table(path, "x")[:, 0], [0, 1, 2, 3, NAN, 10, 11, 12, 13, 14])
    assert transitions(path, every=2) == [[0, 1, 2], [10, 1, 12], [12, 1, 14]]


def test_columns_by_default_by_number_and_the_time(write):
    for x_columns, columns in (("No", [1, 2]), ("One", [0, 1, 2]), ("Multi", [0, 1, 0, 2])):
        path = write(lvm(segment(FIRST, x0=2), x_columns=x_columns))
        table = np.column_stack([[2, 2.5, 3], FIRST])
        assert_array_equal(read_table(path), table[:, columns])
        assert_array_equal(read_table(path, [1, -1]), FIRST)
        if x_columns != "Multi":
            assert_array_equal(read_table(path, "x_value"), table[:, :1])


def test_channels_go_by_name_in_each_segment(write):
    swapped = segment([row[::-1] for row in SECOND], 1.5, names=("u", "x"))
    assert transitions(write(lvm(segment(FIRST), swapped))) == JOINED
    with pytest.warns(UserWarning, match="'u' is missing"):
        other = segment(SECOND, 1.5, names=("x", "v"))
        assert transitions(write(lvm(segment(FIRST), other))) == JOINED[:3]


def test_escapes_special_blocks_and_other_extensions(write):
    text = lvm(segment(FIRST, names=("x\\2C left (°C)", "u")), separator=",")
    block = "***Start_Special***\r\nPacket_Notes\r\n1,2,3\r\n***End_Special***\r\n"
    text = text.replace("Channels", block + "Channels").replace("1.000000,", block + "1.000000,")
    for name in ("rig.lvm", "rig.txt"):
        log = read_log(write(text, name), "x, left", "u")
        assert log.state_names == ("x, left (°C)",) and log.x.tolist() == [[1.125], [2.25], [-3.5]]


def test_a_file_without_headers_is_plain_text(write):
    assert_array_equal(read_table(write("\t1,5\t2\r\n\t2,5\t3\r\n")), [[1.5, 2], [2.5, 3]])


@pytest.mark.parametrize("x_columns", ["No", "One"])
@pytest.mark.parametrize("row", [[None, 11], [None, None], [NAN, 11]])
def test_empty_fields_are_gaps(write, x_columns, row):
    path = write(lvm(segment([FIRST[0], row, *SECOND]), x_columns=x_columns))
    with pytest.warns(UserWarning, match="line 20.*2 of 4 transitions"):
        assert transitions(path) == JOINED[3:]


def test_a_row_may_stop_short_of_a_channel_that_has_ended(write):
    text = lvm(segment([*FIRST[:2], [-3.5, None]], samples=[3, 2]))
    assert transitions(write(text.replace("-3.500000\t", "-3.500000"))) == JOINED[:2]


def test_channels_with_different_sample_times_make_no_log(write):
    path = write(lvm(segment(FIRST, steps=(0.5, 0.25)), x_columns="Multi"))
    with pytest.raises(DataError, match="'x'.*every 0.5.*'u'.*every 0.25"):
        read_log(path, "x", "u")
    with pytest.warns(UserWarning, match="same times"):
        assert_array_equal(read_table(path, ["x", "u"]), FIRST)
    assert read_table(path, "u").shape == (3, 1)


WHOLE = lvm(segment(FIRST))


@pytest.mark.parametrize(
    "text, message",
    [
        (lvm(segment([])), "no samples"),
        (WHOLE[:150], "no samples"),
        (WHOLE[:-13], "line 21 has 2 cells"),
        (WHOLE.replace("2.250000", "off"), "line 20, column 'x': 'off'"),
        (WHOLE.replace("0.500000\t2.25", "paused\r\n0.500000\t2.25"), "line 20 has text between"),
        (WHOLE.replace("11.000000\r\n", "11.000000\t"), "line 20 has 6 cells"),
        (WHOLE.replace("X_Value\tx\tu\tComment\r\n", ""), "line of names"),
        (WHOLE.replace("1.000000\r", "1 V\r").replace("2.000000\r", "2 V\r"), "'11 V' is not"),
        (WHOLE + "***Start_Special***\r\n", "never ends"),
        (lvm(segment(FIRST), separator=",", decimal=","), "commas both"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_damage_is_named(write, text, message):
    with pytest.raises(DataError, match=message):
        read_table(write(text))


def test_the_size_limit_holds(write):
    path = write(lvm(segment(FIRST * 100)))
    with limits(entries=500), pytest.raises(LimitError):
        read_table(path)


def test_a_new_channel_in_each_segment_counts_the_cells_that_fill_the_rows(write):
    def growing(count):
        return write(lvm(*(segment([[k]], k, names=[f"c{k}"]) for k in range(count))))

    path = growing(9000)
    for columns in (None, "c0"):
        with pytest.raises(LimitError, match="its own file"):
            read_table(path, columns)
    with pytest.warns(UserWarning, match="gaps"):
        assert_array_equal(np.diag(read_table(growing(20))[:, 1:]), range(20))


def test_files_from_labview(shared_data):
    short = read_table(shared_data / "logs" / "labview_short.lvm")
    assert short.shape == (10, 2) and short[-1].tolist() == [0.680572, 1.212775]
    log = read_log(shared_data / "logs" / "labview_short.lvm", "Response (Trigger)", "excitation")
    assert log.n_transitions == 9
    sparse = read_table(shared_data / "logs" / "labview_empty_fields.lvm")
    assert sparse.shape == (7, 4)
    assert_allclose(sparse[-1], [0.006, -0.020074, 7.254639, -0.020074])
