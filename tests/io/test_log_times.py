"""`read_log(..., time=...)` and a pandas index. Each state is its row's number."""

import re
import warnings
from datetime import datetime, timedelta, timezone

import numpy as np
import pytest
import scipy.io

from setreach import DataError, DimensionError, Trajectory, read_log

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Steps of 2 s through the midnight that ends a month, with a pause of a minute after row 5.
SECONDS = [0, 2, 4, 6, 8, 10, 70, 72]
MOMENTS = [datetime(2024, 1, 31, 23, 59, 55) + timedelta(seconds=s) for s in SECONDS]
AROUND_THE_PAUSE = [0, 1, 2, 3, 4, 6]


@pytest.fixture
def write(tmp_path):
    def write(times, header="t", separator=";"):
        rows = [(header, "x", "u"), *((time, k, 1) for k, time in enumerate(times))]
        text = "".join(separator.join(map(str, row)) + "\n" for row in rows)
        (tmp_path / "rig.csv").write_text(text)
        return tmp_path / "rig.csv"

    return write


def packed(moment):
    return int(moment.strftime("%Y%m%d%H%M%S"))


def starts(path, time="t", every=1):
    x, _, following = read_log(path, "x", "u", time=time, every=every).transitions()
    assert (following - x == every).all()
    return x.ravel().tolist()


def starts_and_warnings(*arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return starts(*arguments, **options), " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_a_pause_is_a_gap_in_any_unit(write, unit, origin):
    path = write([(origin + s) * unit for s in SECONDS])
    for time in ("t", 0):
        with pytest.warns(UserWarning, match="1 of 7 steps.*1 pause.*line 8"):
            assert starts(path, time) == AROUND_THE_PAUSE
    assert starts(path, None) == list(range(7))


@pytest.mark.parametrize(
    "form",
    [
        "%H:%M:%S",
        "%H:%M:%S,%f",
        "[%H:%M:%S.%f]",
        "%H:%M:%S:250",
        "%I:%M:%S %p",
        "%M:%S.0",
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S CET",
        "%Y%m%dT%H%M%S",
        "%Y-%m-%d_%H-%M-%S",
        "%d.%m.%Y %H:%M:%S",
        "%d.%m.%Y %H.%M.%S",
        "%d/%m/%y %H:%M:%S",
        "%y/%m/%d %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%B %d, %Y %H:%M:%S",
        "%a %b %d %H:%M:%S %Y",
        "%b %d %H:%M:%S",
        "%H:%M:%S %d-%m-%Y",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M%S125",
        "%Y%m%d%H%M%S.%f",
        "%d/%b/%Y:%H:%M:%S",
        "[%d/%b/%Y:%H:%M:%S +0100]",
        "%d%b%y:%H:%M:%S",
        "%Y-%m-%d:%H:%M:%S",
        "%Y:%m:%d %H:%M:%S",
        "%Y-%m-%d %H:%M:%S +0100",
        "%Y-%m-%d %H:%M:%S AEST",
    ],
)
def test_dates_and_clocks_pass_midnight(write, form):
    with pytest.warns(UserWarning, match=r"step of 2 s \(1 pause\(s\)\).*step of 60 s"):
        assert starts(write([moment.strftime(form) for moment in MOMENTS])) == AROUND_THE_PAUSE


@pytest.mark.parametrize(
    "times",
    [
        ["01/02/2024 23:00", "02/02/2024 00:00", "02/02/2024 01:00"],
        ["02/01/2024 23:00", "02/02/2024 00:00", "02/02/2024 01:00"],
        ["2024-02-28", "2024-02-29", "2024-03-01"],
        ["2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T03:01:00+02:00"],
        ["23:59:59", "1 day, 0:00:00", "1 day, 0:00:01"],
        ["23:59:59", "24:00:00", "24:00:01"],
        ["0 days 23:59:59", "1 days 00:00:00", "1 days 00:00:01"],
        ["30 sec", "1 min", "1.5 min"],
        ["0,5", "1,0", "1,5"],
        [20240301093058, 20240301093059, 20240301093100],
        [20240301093059998, 20240301093059999, 20240301093100000],
        [202402292359, 202403010000, 202403010001],
        [20240228, 20240229, 20240301],
        ["01/Mar/2024:09:30:58", "01/Mar/2024:09:30:59", "01/Mar/2024:09:31:00"],
        ["2024-03-31 01:59:59 CET", "2024-03-31 03:00:00 CEST", "2024-03-31 03:00:01 CEST"],
        ["27.10.2024 02:59 MESZ", "27.10.2024 02:00 MEZ", "27.10.2024 02:01 MEZ"],
        ["Sun Nov 3 01:59 EDT 2024", "Sun Nov 3 01:00 EST 2024", "Sun Nov 3 01:01 EST 2024"],
        ["00:59:59 GMT", "02:00:00 BST", "02:00:01 BST"],
    ],
)
def test_even_times_are_silent(write, times):
    assert starts(write(times)) == [0, 1]


def test_the_date_and_the_clock_in_two_cells(write):
    apart = [moment.strftime("%d.%m.%Y;%H:%M:%S") for moment in MOMENTS]
    for time in (["Date", "Time"], [0, 1], "time"):
        assert starts_and_warnings(write(apart, "Date;Time"), time)[0] == AROUND_THE_PAUSE
    assert starts_and_warnings(write(MOMENTS, separator=" "))[0] == AROUND_THE_PAUSE


def test_jitter_is_kept_and_told_only_if_it_is_large(write):
    noise = np.random.default_rng(0).uniform(-1, 1, 200)
    assert len(starts(write(np.arange(200) + 0.02 * noise))) == 199
    with pytest.warns(UserWarning, match="unevenly: its steps range from 0.6.* to 1.3"):
        assert len(starts(write(np.arange(200) + 0.2 * noise))) == 199


def test_rounded_times_are_not_uneven_but_a_change_of_rate_is(write):
    assert len(starts(write([f"{0.125 * k:.2f}" for k in range(50)]))) == 49
    with pytest.warns(UserWarning, match="from 0.12 to 0.13"):
        starts(write([f"{t:.2f}" for t in np.cumsum([0.12] * 25 + [0.13] * 25)]))


@pytest.mark.parametrize(
    "times, expected, cause",
    [
        ([0, 1, 3, 4, 5], [0, 2, 3], "1 pause"),
        ([0, 1, 1, 2, 3], [0, 2, 3], "1 repeated time"),
        ([0, 1, 2, 0, 1], [0, 1, 3], "1 step(s) backwards"),
        ([0, 1, 1.1, 2.1, 3.1], [0, 2, 3], "1 short step"),
        ([0, 1, "", 3, 4], [0, 3], "2 step(s) with a missing time"),
        ([0, 1, "inf", 3, 4], [0, 3], "2 step(s) with a missing time"),
        (["9:00:00", "9:00:01", "", "9:00:03", "9:00:04"], [0, 3], "missing time"),
        (["2:59:58", "2:59:59", "2:00:00", "2:00:01"], [0, 2], "1 step(s) backwards"),
    ],
)
def test_steps_that_are_no_transitions(write, times, expected, cause):
    found, told = starts_and_warnings(write(times))
    assert found == expected and cause in told


def test_a_clock_that_is_slower_than_the_samples(write):
    tenths = np.r_[3:50, 80:123, 128:165]  # a long pause, and a short one within a second
    found, told = starts_and_warnings(write([f"09:00:{t // 10:02}" for t in tenths]))
    assert "about 10 samples share each tick" in told
    assert (np.diff(tenths)[np.array(found, dtype=int)] == 1).all()
    assert len(found) == len(tenths) - 1 - 1 - 6  # the five samples of that second lose six steps


def test_samples_that_were_written_twice(tmp_path):
    (tmp_path / "rig.csv").write_text("t,x,u\n" + "".join(f"{k},{k},1\n" * 2 for k in range(5)))
    with pytest.warns(UserWarning, match="5 repeated"):
        assert starts(tmp_path / "rig.csv") == [0, 1, 2, 3]


def test_every_keeps_to_the_clock_after_a_lost_sample_and_starts_afresh_after_a_pause(write):
    times = np.r_[0:4, 5:13, 1000:1004]
    found, _ = starts_and_warnings(write(times), every=3)
    assert times[np.array(found, dtype=int)].tolist() == [0, 6, 9, 1000]


def test_a_repeated_header_and_blank_rows_are_not_told_twice(tmp_path):
    (tmp_path / "rig.csv").write_text("t,x,u\n0:00,0,1\n0:01,1,1\n" * 2 + ",,\n")
    found, told = starts_and_warnings(tmp_path / "rig.csv")
    assert found == [0, 0] and "2 of 4 transitions" in told and "unevenly" not in told


@pytest.mark.parametrize(
    "times, options, message",
    [
        ([3, 2, 1], {}, "run backwards"),
        (["2024-03-01"] * 3, {}, "never advance"),
        (["9:00", "noon", "9:02"], {}, "line 3, column 't': 'noon' is not a time"),
        (["2024-02-30 9:00"] * 3, {}, "line 2.*is not a time"),
        (["9" * 400 + ":00", "9:01"], {}, "line 2.*is not a time"),
        (["9:00", "9:01", "Total"], {}, "line 4.*looks like a summary"),
        ([93058, 93059, 93100], {}, "line 4.*93059 to 93100, as a clock without colons"),
        ([240301095958, 240301095959, 240301100000], {}, "clock without colons"),
        (["1:59 AEST", "3:00 AEDT"], {}, "line 3.*AEDT, AEST.*offsets"),
        ([0, 1, 2], {"time": "clock"}, "no column 'clock'"),
        ([0, 1, 2], {"time": 1.5}, "time holds 1.5"),
        ([0, 1, 9, 10], {"every": 2}, "at most 2 sample.*1 pause"),
    ],
)
def test_errors(write, times, options, message):
    with pytest.raises(DataError, match=message):
        starts(write(times), **options)


@pytest.mark.parametrize("cell", [lambda m: m, datetime.time, lambda m: m - MOMENTS[0], packed])
def test_workbooks(tmp_path, cell):
    pytest.importorskip("python_calamine", reason="needs the extra excel")
    book = pytest.importorskip("openpyxl", reason="openpyxl writes the samples").Workbook()
    book.active.append(["t", "x", "u"])
    for k, moment in enumerate(MOMENTS):
        book.active.append([cell(moment), k, 1])
    book.save(tmp_path / "rig.xlsx")
    assert starts_and_warnings(tmp_path / "rig.xlsx")[0] == AROUND_THE_PAUSE


def test_arrays(tmp_path):
    x, texts = np.arange(8.0), [m.replace(tzinfo=timezone.utc).isoformat() for m in MOMENTS]
    for times in (
        SECONDS,
        np.array(MOMENTS, dtype="datetime64[ms]"),
        texts,
        [*map(packed, MOMENTS)],
    ):
        np.savez(tmp_path / "rig.npz", t=times, x=x, u=np.ones(7))
        assert starts_and_warnings(tmp_path / "rig.npz")[0] == AROUND_THE_PAUSE
    for times in (SECONDS, texts, np.array(texts, dtype=object)):
        scipy.io.savemat(tmp_path / "rig.mat", {"log": {"t": times, "x": x, "u": np.ones(8)}})
        assert starts_and_warnings(tmp_path / "rig.mat")[0] == AROUND_THE_PAUSE
    np.save(tmp_path / "rig.npy", np.c_[SECONDS, x, x])
    with pytest.warns(UserWarning, match="1 pause.*sample 6"):
        assert read_log(tmp_path / "rig.npy", 1, 2, time=0).n_transitions == 6
    np.savez(tmp_path / "rig.npz", t=np.c_[x, x], x=x, u=x)
    with pytest.raises(DataError, match=r"2 signals.*'t\[0\]'"):
        starts(tmp_path / "rig.npz")


def test_the_row_times_of_a_timetable(tmp_path):
    matio = pytest.importorskip("matio", reason="needs the extra matlab")
    pandas = pytest.importorskip("pandas")
    index = pandas.DatetimeIndex(MOMENTS, name="Time")
    table = pandas.DataFrame({"x": np.arange(8.0), "u": 1.0}, index=index)
    matio.save_to_mat(tmp_path / "rig.mat", {"log": table}, version="v7")
    assert starts_and_warnings(tmp_path / "rig.mat", "Time")[0] == AROUND_THE_PAUSE


@pytest.fixture
def pd():
    return pytest.importorskip("pandas", reason="pandas is not installed")


def starts_by_index(pd, index):
    frame = pd.DataFrame({"y": np.arange(len(index)), "u": 1.0}, index=index)
    logs = [
        Trajectory(frame.y, frame.u),
        Trajectory(frame[["y"]], frame.u.iloc[:-1]),
        Trajectory(frame.y.to_numpy(), frame.u),
    ]
    assert all((log.transitions()[2] - log.transitions()[0] == 1).all() for log in logs)
    (found,) = {tuple(log.transitions()[0].ravel()) for log in logs}
    return list(found)


def test_a_pause_in_an_index_is_a_gap(pd):
    clocks = ["00:00", "00:01", "09:00", "09:01"]
    dates = pd.to_datetime([f"2024-03-01 {clock}" for clock in clocks])
    for index in (
        clocks,
        dates,
        dates.time,
        dates.tz_localize("UTC"),
        dates.to_period("min"),
        dates - dates[0],
        [*map(packed, dates)],
        [0.0, 0.1, 54.0, 54.1],
        [0, 1, 3, 4],  # as dropna leaves it
        [0, 1, 0, 1],  # as concat does
        pd.MultiIndex.from_product([["first", "second"], [0.0, 0.1]]),
    ):
        with pytest.warns(UserWarning, match="index.*1 of 3 steps.*row 2") as told:
            assert starts_by_index(pd, index) == [0, 2]
        assert told[0].filename == __file__


def test_an_even_index_and_mere_labels_are_silent(pd):
    summer = pd.date_range("2024-03-31 01:00", periods=4, freq="30min", tz="Europe/Berlin")
    for index in (range(4), range(9, 17, 2), summer, [*"abcd"], [3, 2, 1, 0], [2, 0, 3, 1]):
        assert starts_by_index(pd, index) == [0, 1, 2]


@pytest.mark.parametrize(
    "index, message",
    [
        (["9:02", "9:01", "9:00"], "backwards"),
        ([2000, 1000, 0], "backwards"),
        (["2024-03-01"] * 3, "never advance"),
        (["9:00", "noon", "9:02"], "row 1: 'noon' is not a time"),
    ],
)
def test_an_index_of_unusable_times(pd, index, message):
    with pytest.raises(DataError, match=f"{message}.*to_numpy"):
        starts_by_index(pd, index)


@pytest.mark.parametrize(
    "x_times, u_times, error",
    [
        (range(0, 40), range(4, 32, 4), DimensionError),
        (range(0, 40, 4), range(2, 30), DimensionError),
        (range(0, 20), range(5, 25), DataError),
    ],
)
@pytest.mark.parametrize("as_dates", [False, True])
def test_the_advice_to_join_two_files_by_time_works(pd, x_times, u_times, error, as_dates):
    def signals(times, names):
        index = pd.to_datetime(list(times), unit="s") if as_dates else list(times)
        return pd.DataFrame(dict.fromkeys(names, times), index=index)

    pair = {"x": signals(x_times, "abc"), "u": signals(u_times, "de")}
    with pytest.raises(error, match="join them by time") as refusal:
        Trajectory(**pair)
    exec(re.search("`(.+)`", str(refusal.value))[1], {}, pair)
    x, u, _ = Trajectory(**pair).transitions()
    # Each signal is its own time, so an input must be the time of the last one before its state.
    both = [t for t in x_times if u_times[0] <= t <= u_times[-1]][:-1]
    assert x[:, 0].tolist() == both
    assert u[:, 0].tolist() == [max(s for s in u_times if s <= t) for t in both]


def test_logs_from_rigs(shared_data):
    def transitions(name, *columns, time=0):
        return read_log(shared_data / "logs" / name, *columns, time=time).n_transitions

    for name, *columns, time in [
        ("building.csv", "xi", "Qh", "Time"),
        ("exchanger.csv", "th", "q", "ts"),
        ("tclab_two_heaters_1s.txt", [3, 4], [1, 2], "time"),
        ("labview_short.lvm", 2, 1, "X_Value"),
    ]:
        assert transitions(name, *columns, time=time) == transitions(name, *columns, time=None)
    heater = "tclab_random_steps_3s.txt", [3, 4], [1, 2]
    with pytest.warns(UserWarning, match="from 2.998 to 3.205"):
        assert transitions(*heater) == transitions(*heater, time=None)
