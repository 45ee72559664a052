"""Layouts of real exports, with invented values. Each has one spike, in its 13th row."""

import re
import shlex

import numpy as np
import openpyxl
import pandas as pd
import pytest
from models import close

import robustkf as rk
from robustkf._cli.reading import separated

N = 48
V = (20 + 0.2 * np.random.default_rng(0).standard_normal(N)).round(1)
V[12] = 80
HOURS = pd.date_range("2024-05-13", periods=N, freq="h")
MONTHS = pd.date_range("2020-01-01", periods=N, freq="MS")
SKIPPED = 20


def table(head, row, times=HOURS, skip=SKIPPED):
    """`row` is a format for strftime, with {v} for the value and {k} for the row's number."""
    rows = [
        time.strftime(row).format(
            v=v,
            c=f"{v}".replace(".", ","),
            k=k + 1,
            s=time.value // 10**9,
            t=time,
            until=time + pd.Timedelta("1h"),
        )
        for k, (time, v) in enumerate(zip(times, V, strict=True))
        if k != skip
    ]
    return "\n".join([head, *rows]).lstrip("\n") + "\n"


def with_line(text, at, line):
    lines = text.split("\n")
    return "\n".join([*lines[:at], line, *lines[at:]])


PLAIN = table("time,v", "%F %T,{v}")
LAYOUTS = {
    "comments": with_line(
        table('# a "site, 5 m\n#\ntime,v', "%F %T,{v}"), 9, "# 2024-05-13 04:30:00,7"
    ),
    "commented header": table("# from 2024\n# time,v", "%F %T,{v}"),
    "spaces": table(
        "# -99.99 means missing\n#\n# year month      v", "%Y  {t.month:3}  {v:8}", MONTHS
    ),
    "spaces, one name for date and clock": table("time v", "%F %T {v}"),
    "spaces, an empty cell": table("time              w      v", "%FT%H:%M  1.5 {v:6}").replace(
        "05:00  1.5", "05:00     "
    ),
    "spaces and units": table(
        "#YY  MM DD hh mm    v\n#yr  mo dy hr mn degC", "%Y %m %d %H %M {v:4}"
    ),
    "units": table("time,v\nhour,m", "%F %T,{v}"),
    "odd units": table("time,v\n,widgets", "%F %T,{v}"),
    "formats": table("# agency\nsite_no\tdatetime\tv\n15s\t20d\t14n", "01594440\t%F %R\t{v}"),
    "logger": table(
        '"TOA5","Shed","Box"\n"TIMESTAMP","RECORD","v"\n"TS","RN","degC"\n"","","Avg"',
        '"%F %T",{k},{v}',
    ),
    "facts above": table("lat,lon\n52.5,13.4\n\ntime,v", "{s},{v}"),
    "three header lines": table("Price,v,w\nTicker,ABC,ABC\nDate,,", "%F %T,{v},1"),
    "repeated names": table("time,v,estimated,w,estimated", "%F %T,{v},no,1,no"),
    "footer": PLAIN + "Total,999\n\nSource: an agency, in 2024\n",
    "header again": with_line(PLAIN, 30, "time,v"),
    "date and dotted clock": table("Date;Time;v", "%d/%m/%Y;%H.%M.%S;{c}"),
    "date and short clock": table("Datum;Uhrzeit;v", "%d.%m.%Y;%H.%M;{c}"),
    "date and hour": table("date,hour,v", "%F,{t.hour},{v}"),
    "date and hhmm": table("date,time,v", "%Y%m%d,%H%M,{v}"),
    "date and two clocks": table("Date,From,To,v", "%F,%R,{until:%%R},{v}"),
    "from and until": table("until,from,v", "{until},%F %T,{v}"),
    "interval": table("MTU,v", "%d.%m.%Y %R - {until:%%d.%%m.%%Y %%R},{v}"),
    "parts": table("No,year,month,day,hour,v", "{k},%Y,%m,%d,%H,{v}"),
    "month names": table("Jahr;Monat;v", "%Y;%B;{c}", MONTHS),
    "quarters": table(
        "Year,Period,v", "%Y,Q0{t.quarter},{v}", pd.date_range("2001", periods=N, freq="QS")
    ),
    "weeks": table("week,v", "%G-W%V,{v}", pd.date_range("2020-09-07", periods=N, freq="7D")),
    "compact hours": table("MESS_DATUM;v", "%Y%m%d%H;{v}"),
    "epoch": table("ts,v", "{s},{v}"),
    "epoch milliseconds": table("x,v", "{s}000,{v}"),
    "epoch beside a date": table("unix,date,v", "{s},%F %T,{v}"),
    "year first": table("when,v", "%y/%m/%d %T,{v}"),
    "months, in doubt at first": table("date,v", "%m/%d/%Y,{v}", MONTHS),
    "two-digit years over a turn": table(
        "date,v", "%d.%m.%y,{v}", pd.date_range("1950", periods=N, freq="YE")
    ),
    "afternoons": table("Date Time,v", "%m/%d/%y %I:%M:%S %p,{v}"),
    "offsets": table(
        "time,v",
        "%FT%T%z,{v}",
        pd.date_range("2024-10-26", periods=N, freq="h", tz="Europe/Berlin"),
    ),
    "local working days": table(
        "date,v", "{t},{v}", pd.bdate_range("2024-03-01", periods=N, tz="Europe/Berlin")
    ),
    "before 1677": "date,v\n"
    + "".join(f"{1650 + k}-01-01,{v}\n" for k, v in enumerate(V) if k != SKIPPED),
    "clock alone": table("time,v", "%R,{v}"),
    "currency": table("time,v", "%F %T,${v}"),
    "euros": table("time;v", "%F %T;{c} €"),
    "units after": table("time,v", "%F %T,{v} °C"),
    "error cell": table("time,v", "%F %T,{v}", skip=None).replace(
        f"20:00:00,{V[SKIPPED]}", "20:00:00,#DIV/0!", 1
    ),
    "row numbers": table("#,time,v", "{k},%F %T,{v}"),
    "rows that begin with #": table("tag,time,v", "# {k},%F %T,{v}"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(cli, layout):
    found = cli(LAYOUTS[layout], "clean", "--period", "1")
    assert len(found) == N and list(np.flatnonzero(found["v_filled"])) == [SKIPPED]
    assert list(np.flatnonzero(found["v_outlier"])) == [12]
    close(found["v"].drop([12, SKIPPED]), np.delete(V, [12, SKIPPED]))
    assert {name for name in found if name.endswith("_outlier")} <= {"v_outlier", "w_outlier"}
    # The new row has a time like the others: read again, the table has no gap.
    again = cli(
        found.drop(columns=["v_filled", "v_outlier"]).to_csv(index=False), "clean", "--columns", "v"
    )
    assert len(again) == N and not again["v_filled"].any()
    assert len(cli(LAYOUTS[layout], "forecast", "--steps", "2")) == 2


@pytest.mark.parametrize(
    ("row", "times"), [("{s}000,{v}", HOURS), ("%Y %m {v}", MONTHS), ("%Y %j %m %d %H {v}", HOURS)]
)
def test_without_a_header(cli, row, times):
    found = cli(table("", row, times))
    assert found.shape == (N, len(row.replace(",", " ").split()) + 2) and found.iloc[SKIPPED, -1]


def test_a_run_says_what_it_took_and_left(cli):
    text = table("#,date,shop,T,id,remark", "{k},%F,a,{v},7,x", MONTHS)
    found = cli(text + text.partition("\n")[2].replace(",a,", ",b,"))
    assert found["T_outlier"].sum() == 2
    assert (
        "time: date; step: 1 month; series: 2 by shop; values: T\nleft out: #, id, remark\n"
        in cli.said
    )


def test_T_is_the_time_only_if_it_counts(cli):
    assert "T_outlier" in cli(table("T,v", "{v},{v}"))
    assert "T_outlier" not in cli(table("T,v", "{k},{v}"))
    assert "people_outlier" in cli(
        "people\n" + "".join(f"{1300000000 + 9000 * k + k * k}\n" for k in range(N))
    )


def test_merged_header_cells(cli):
    book = openpyxl.Workbook()
    for row in (
        ["", "North", None, "South", None],
        ["date", "t", "rh", "t", "rh"],
        *([h, 1.5, 2, 3, 4] for h in HOURS),
    ):
        book.active.append(row)
    book.save("in")
    assert list(cli(None))[1::3] == ["t North", "rh North", "t South", "rh South"]


def test_newest_first_keeps_its_order(cli):
    head, *rows = PLAIN.splitlines()
    found = cli("\n".join([head, *rows[::-1]]))
    assert found[::-1].reset_index(drop=True).equals(cli(PLAIN))
    assert cli("\n".join([head, *rows[::-1]]), "forecast", "--steps", "2").equals(
        cli(PLAIN, "forecast", "--steps", "2")
    )


@pytest.mark.parametrize(
    "names",
    [
        range(1970, 1970 + N),
        MONTHS.strftime("%b %Y"),
        [f"{y} [YR{y}]" for y in range(1970, 1970 + N)],
    ],
)
def test_times_across_the_top(cli, names):
    wide = pd.DataFrame([V, V + 5], columns=list(map(str, names)))
    wide.insert(0, "land", ["A", "B"])
    found = cli("Source,An agency\n\n" + wide.to_csv(index=False))
    close(found[list(wide)[1:]], [rk.clean(V).cleaned, rk.clean(V + 5).cleaned], 1e-6)
    assert list(found["land"]) == ["A", "B"] and found.filter(like="_outlier").sum().sum() == 2
    ahead = cli(wide.to_csv(index=False), "forecast", "--steps", "2")
    assert ahead.shape == (2, 7) and list(ahead)[1] in ("2018", "2024-01-01")


@pytest.mark.parametrize(
    ("zone", "start"),
    [
        ("Europe/Berlin", "2024-10-26 22:00"),
        ("America/New_York", "2023-11-04 21:00"),
        ("Europe/London", "2024-03-30 21:00"),
    ],
)
@pytest.mark.parametrize("frequency", ["h", "15min"])
@pytest.mark.parametrize("way", [1, -1])
def test_clock_changes_add_and_lose_no_row(cli, zone, start, frequency, way):
    times = pd.date_range(start, periods=N, freq=frequency, tz=zone).tz_localize(None)
    found = cli(pd.DataFrame({"time": times, "v": V})[::way].to_csv(index=False))[::way]
    assert list(pd.to_datetime(found["time"])) == list(times) and "clock" in cli.said
    assert list(np.flatnonzero(found["v_outlier"] | found["v_filled"])) == [12]


def test_offsets_keep_local_time(cli):
    assert cli(LAYOUTS["offsets"])["time"].iloc[[0, -1]].tolist() == [
        "2024-10-26 00:00:00+02:00",
        "2024-10-27 22:00:00+01:00",
    ]
    times = pd.date_range("2024-03-01", periods=32, tz="Europe/Berlin")
    pd.DataFrame({"time": times[:30], "v": V[:30]}).to_parquet("in")
    cli(None, "forecast", "--steps", "2", "-o", "out.parquet")
    assert list(pd.read_parquet("out.parquet")["time"]) == list(times[30:])


def test_dressed_numbers(cli):
    text = 'a,b,c\n"($1,200.50)",1.5K,3 kW\n-$3,950,4 MW\n$4*,2M,5 kW\n'
    found = cli(text, "filter")
    assert list(found["a"]) == [-1200.5, -3, 4] and list(found["b"]) == ["1.5K", "950", "2M"]
    assert list(found["c"]) == ["3 kW", "4 MW", "5 kW"] and "several units (MW, kW)" in cli.said


STOPS = {
    "one day, two readings": table(
        "when,v", "24/07/20 10:%M,{v}", pd.date_range("2024", periods=N, freq="min"), None
    ),
    "words": PLAIN.replace(f",{V[3]}\n", ",no data\n", 1).replace(f",{V[5]}\n", ",it's off\n", 1),
    "numbered shops": table("date,shop,v", "%F,1,{v}", MONTHS, None)
    + table("", "%F,2,{v}", MONTHS, None),
    "days that repeat": table("date,v", "%F,{v}"),
    "a row twice": PLAIN + PLAIN.splitlines()[-1],
    "shuffled": with_line(PLAIN, 5, "2024-05-13 20:00:00,20.0"),
}


@pytest.mark.parametrize("case", STOPS)
def test_the_first_advice_works_and_loses_no_row(cli, case):
    message = cli(STOPS[case])
    advice = re.search(r"[Pp]ass (--.*?)(?: to | \(|\.$|\. )", message.strip())[1]
    found = cli(STOPS[case], "clean", *shlex.split(advice))
    assert len(found) >= len({*STOPS[case].splitlines()[1:]}) and found["v_outlier"].sum() >= 1


def test_two_unrelated_times_stop(cli):
    text = pd.DataFrame({"a": HOURS, "b": MONTHS, "v": V}).to_csv(index=False)
    assert "any of ['a', 'b']" in cli(text)
    assert len(cli(text, "clean", "--time", "b")) == N and "step: 1 month" in cli.said


@pytest.mark.parametrize("other", ["North", "north ", " north"])
def test_ids_that_look_alike_get_a_note(cli, other):
    text = table("id,date,v", "north,%F,{v}", MONTHS) + table("", other + ",%F,{v}", MONTHS)
    assert cli(text, "clean", "--by", "id")["v_outlier"].sum() == 2
    assert f"differ only in case or spaces: 'north' and {other!r}" in cli.said


@pytest.mark.parametrize("odd", ["", "\n", "# remark\n", '2020-01-01 00:00:01,,"two\nlines"\n'])
def test_blocks_read_as_single_rows_do(cli, monkeypatch, odd):
    times = pd.date_range("2019-12-28", periods=6000, freq="min")
    lines = (
        pd.DataFrame({"time": times, "v": np.resize(V, 6000), "note": "a,b" if '"' in odd else "a"})
        .to_csv(index=False)
        .splitlines(True)
    )
    text = "".join([*lines[:5762], odd, *lines[5762:]])
    monkeypatch.setattr(separated, "_BLOCK", 20_000)
    quick, twice = cli(text), text.replace("2020-01-01 03:30:00", "2020-01-01 03:29:00")
    assert f"and {5972 + odd.count(chr(10))} have the same time" in cli(twice)
    monkeypatch.setattr(separated, "_block", lambda *_: None)
    assert quick.equals(cli(text)) and len(quick) == 6000 + ('"' in odd)


@pytest.mark.parametrize("options", [[], ["--header-row", "1"]])
def test_first_and_last_rows_are_never_dropped_for_being_odd(cli, options):
    rows = "".join(f"a,{v}\n" for v in V)
    assert len(cli(f"id,v\na,\nb,\n{rows}", "clean", *options)) == N + 2
    for text in (f"id,v\na,ERR\n{rows}", f"id,v\n{rows}a,ERR\n"):
        assert "--na=ERR" in cli(text, "clean", *options)
    assert "line 2, column 'time'" in cli(with_line(PLAIN, 1, ",20.1"), "clean", *options)


@pytest.mark.parametrize(
    ("head", "row", "values"),
    [
        ("date,hour,min,v", "%F,%H,{k},{v}", "min, v"),
        ("reading,v", "12345{k:03}{k:02},{v}", "reading, v"),
        ("time,first,second", "%F %T,{v},{t.day}", "first, second"),
        ("%CPU,# of users", "{v},{v}", "%CPU, # of users"),
        ("# of users,v", "{v},{v}", "# of users, v"),
        ("1d,7d", "{v},{v}", "1d, 7d"),
        ("time,v", "%F %I %p,{v}", "v"),
    ],
)
def test_values_that_look_like_something_else(cli, head, row, values):
    assert len(cli(table(head, row, skip=None))) == N and f"values: {values}\n" in cli.said


@pytest.mark.parametrize(
    ("row", "times", "step"),
    [
        ("%Y-{k:02},{v}", pd.date_range("2000", periods=N, freq="YS"), "1"),
        ("%Y.%m,{v}", MONTHS, "1 month"),
        ("%d-%b-%y,{v}", pd.date_range("1950", periods=N, freq="YE"), "1 year"),
    ],
)
def test_coded_years_and_months(cli, row, times, step):
    assert len(cli(table("date,v", row, times))) == N and f"step: {step};" in cli.said


def test_half_hours_by_number_and_days_without_a_year(cli):
    found = cli(table("date,period,v", "2024-05-13,{k},{v}"))
    assert len(found) == N and "step: 30 minutes" in cli.said
    assert "has no year" in cli(table("time,v", "%b %d %T,{v}"))


def test_sensors_that_take_turns_are_told_apart(cli):
    parts = [
        pd.DataFrame({"sensor": k, "time": HOURS + pd.Timedelta(s, "s"), "v": V})
        for k, s in (("a", 0), ("b", 36))
    ]
    found = cli(pd.concat(parts).sort_values("time").to_csv(index=False))
    assert len(found) == 2 * N and "series: 2 by sensor" in cli.said


def test_a_logger_that_drifts(cli):
    times = HOURS[0] + pd.to_timedelta((57.3 * np.arange(N)).round(), "s")
    found = cli(table("time,v", "%F %T,{v}", times))
    assert found["v_filled"][SKIPPED] and "step: 57.3 seconds" in cli.said
