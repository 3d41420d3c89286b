"""Steps in seconds, dates and timestamps."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import layouts
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import khmm_torch as khmm

DAYS = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y%m%d",
    "%d.%m.%Y",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d-%m-%Y",
    "%m/%d/%y",
]
DAYS += ["%d.%m.%y", "%d %b %Y", "%B %d, %Y", "%d-%b-%y", "%a, %d %B %Y", "%Y年%m月%d日", "%d%b%Y"]
CLOCKS = [" %H:%M:%S", "T%H:%M:%SZ", " %I:%M:%S %p", " %H:%M:%S.000+00:00", ", %H:%M:%S UTC"]
gaps = st.lists(st.integers(1, 3), max_size=6).map(lambda x: np.cumsum([0, 1, *x, *[1] * 14]))


def read(file, steps, write=layouts.text, **options):
    """The steps at which something was seen."""
    table = [["id", "time", "symbol"], *(["a", step, "on"] for step in steps)]
    (y,) = khmm.read_observations(file(write(table)), ["off", "on"], **options).sequences
    return np.flatnonzero(y == 1).tolist()


@pytest.mark.parametrize("spelling", DAYS)
@given(
    first=st.dates(date(1970, 1, 1), date(2060, 1, 1)), steps=gaps, every=st.sampled_from([1, 7])
)
def test_dates_in_any_spelling_and_order(file, spelling, first, steps, every):
    days = [(first + timedelta(int(k) * every)).strftime(spelling) for k in steps]
    options = {"step_size": "1 week"} if every == 7 else {}
    assert read(file, days[::-1], **options) == steps.tolist()


@pytest.mark.parametrize("clock", CLOCKS)
@given(day=st.sampled_from(DAYS), steps=gaps, size=st.sampled_from([30, "30s", "0.5 min"]))
def test_timestamps_in_any_spelling(file, day, clock, steps, size):
    for first in (datetime(2023, 12, 31, 23, 57), datetime(2024, 2, 29, 11, 58)):
        moments = [first + timedelta(seconds=30 * int(k)) for k in steps]
        cells = [x.strftime(day + clock) for x in moments]
        assert read(file, cells, step_size=size) == steps.tolist()


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["2023-11", "2023-12", "2024-02"], {}),
        (["2023m11", "2023m12", "2024m2"], {}),
        (["202311", "202312", "202402"], {}),
        (["Nov 2023", "déc. 2023", "Februar 2024"], {}),
        (["2023-12-31", "2024-01-31", "2024-03-31"], {}),
        (["2023-01-31", "2023-02-28", "2023-04-30"], {}),
        (["2019-06-15", "2020-06-15", "2022-06-15"], {}),
        (["2023Q4", "2024-Q1", "Q3 2024"], {"step_size": "quarter"}),
        (["2020-W53", "2021-W01", "2021-W03"], {"step_size": 7}),
        (["1st March 2024", "2024-03-02", "04.03.2024"], {}),
        (["23:59:30", "00:00:00", "00:01:00"], {"step_size": 30}),
        (["2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00", "2024-03-31T03:00Z"], {}),
        (["2024-03-31 01:00 CET", "2024-03-31 03:00 CEST", "2024-03-30 22:00 EST"], {}),
        (["20240301T235930", "20240302T000000Z", "20240302000100"], {"step_size": "30s"}),
        (["202403012359", "202403020000", "202403020002"], {}),
        (["0.1", "0.2", "0.4"], {"step_size": 0.1}),
        (["0", "2,5", "7,5"], {"step_size": "2,5"}),
        (["1700000000.01", "1700000030.4", "1700000090"], {"step_size": 30}),
        (["20240131", "20240132", "20240134"], {}),
        (["01/02/2024", "01/03/2024", "01/05/2024"], {"date_order": "mdy"}),
    ],
)
def test_other_calendars_and_clocks(file, cells, options):
    assert read(file, cells, **options) == [0, 1, 3]


def test_a_day_that_changes_to_summer_time_is_one_step(file):
    days = [datetime(2024, 3, 29 + k, tzinfo=ZoneInfo("Europe/Paris")) for k in range(3)]
    days += [datetime(2024, 4, k, tzinfo=ZoneInfo("Europe/Paris")) for k in (1, 2)]
    assert read(file, [x.isoformat() for x in days]) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("write", [lambda x: layouts.xlsx(data=x), layouts.xls, layouts.parquet])
def test_dates_that_are_stored_as_dates(file, write):
    assert read(file, [datetime(2024, 1, day) for day in (2, 3, 5)], write) == [0, 1, 3]


@pytest.mark.parametrize("first", [pd.Timedelta(0), pd.Timestamp(2024, 1, 1, tzinfo=UTC)])
def test_the_times_of_parquet(file, first):
    moments = [first + pd.Timedelta(seconds=s) for s in (0, 30, 90)]
    assert read(file, moments, layouts.parquet, step_size=30) == [0, 1, 3]


def test_a_late_row_may_settle_the_order_of_the_dates(file, small_blocks):
    assert read(file, [f"03/{day}/2024" for day in range(1, 14)]) == list(range(13))


def test_real_times_in_the_unit_asked_for(file):
    path = file("id,date,y\na,2024-01-11,1\na,2024-01-01,0\nb,2020-01-01,0\nb,2024-01-01,1\n")
    for size, expected in [(None, [10, 1461]), ("1y", [10 / 365.25, 4])]:
        times = khmm.read_observations(path, "01", time_column="date", step_size=size).times
        assert [np.diff(x).item() for x in times] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["0", "30", "45"], {"step_size": 30}, "line 4: the step '45' is no whole number of steps"),
        (["0", "30", "31"], {"step_size": 30}, "line 4: the step '31'"),
        (["2024-02-28", "2024-02-29", "2024-02-30"], {}, "line 4: .* is not a date"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], {}, "is not a date as the others are"),
        (["2024-01-01", "2024-01-02", "2024-01-02"], {}, "line 4: step 2024-01-02 is repeated"),
        (["2024-01-01", "2024-01-02", ""], {}, "line 4: the step is empty"),
        (["20240129", "20240130", "20240131", "20240299"], {}, "line 5: .* is not a date"),
        (["12/15/67", "12/20/68", "12/25/69"], {}, "write four digits"),
        (["20233", "20234", "20241", "20242"], {}, "digits of a calendar"),
        (["2023.11", "2023.12", "2024.01", "2024.02"], {}, "digits of a calendar"),
        (["202351", "202352", "202401", "202402"], {}, "digits of a calendar"),
        (["30122023", "31122023", "01012024", "02012024"], {}, "digits of a calendar"),
        ([str(x) for x in (*range(2245, 2260), *range(2300, 2310))], {}, "digits of a calendar"),
        (["23:00", "22:00", "00:00"], {}, "add their dates"),
        (["0", "30"], {"step_size": "30s"}, "plain numbers"),
        (["0", "30"], {"step_size": -1}, "must be a positive number"),
        (["2024-01-01"], {"step_size": "5m"}, "with a unit for dates"),
    ],
)
def test_faults_are_named(file, cells, options, message):
    with pytest.raises(ValueError, match=message):
        read(file, cells, **options)


@pytest.mark.parametrize("at_once", [4, 5, 7])
def test_gaps_are_found_at_the_edges_of_blocks(file, monkeypatch, at_once):
    monkeypatch.setattr("khmm_torch.data.spacing._AT_ONCE", at_once)
    steps = [0, 1, 2, 3, 5, 8, 9, 11, 14, 15, 16]
    assert read(file, steps) == steps
    for row in range(1, len(steps)):
        with pytest.raises(ValueError, match=f"line {row + 2}: step {steps[row - 1]} is repeated"):
            read(file, [*steps[:row], *steps[row - 1 :]])
