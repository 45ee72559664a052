"""The command line, on files as people save them."""

import gzip
import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from models import close
from repeating import sparse_sales

import robustkf as rk
from robustkf._cli import main

VALUES = (1500 + 30 * np.random.default_rng(0).standard_normal(30)).round(1)
VALUES[7], VALUES[11] = 9000, np.nan
TABLE = pd.DataFrame(
    {"date": pd.date_range("2024-01-01", periods=30), "débit": VALUES, "note": "ok"}
)
TEXT = TABLE.to_csv(index=False, lineterminator="\n")
SEMICOLONS = TEXT.replace(",", ";").replace(".", ",")


def dated(spelling):
    return TABLE.to_csv(index=False, date_format=spelling)


def binary(writer):
    file = io.BytesIO()
    writer(file)
    return file.getvalue()


FORMS = {
    "plain": TEXT,
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-le"),
    "windows": SEMICOLONS.replace("\n", "\r\n").encode("cp1252"),
    "declared": "sep=;\n" + SEMICOLONS,
    "thousands": re.sub(r";(\d)(\d{3}),", r";\1.\2,", SEMICOLONS),
    "title": "Flow at the weir,,\nExported,2024-02-01\n\n" + TEXT,
    "empty rows": "\n" + TEXT.replace("ok\n", "ok\n\n,,\n", 5) + "\n\n",
    "padded": TEXT.replace(",", " , "),
    "n/a": TEXT.replace(",,", ",#N/A,"),
    "dash": TEXT.replace(",,", ",-,"),
    "skipped date": TEXT.replace("2024-01-12,,ok\n", ""),
    "day first": dated("%d.%m.%Y"),
    "month first": dated("%m/%d/%y"),
    "month names": dated("%d %b %Y"),
    "compact": dated("%Y%m%d"),
    "gzip": gzip.compress(TEXT.encode()),
    "parquet": binary(TABLE.set_index("date").to_parquet),
    "excel": binary(lambda file: TABLE.to_excel(file, index=False, startrow=2)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_spelling_gives_the_librarys_result(cli, form):
    found, expected = cli(FORMS[form]), rk.clean(VALUES)
    assert list(found) == ["date", "débit", "débit_outlier", "débit_filled", "note"]
    assert [float(line.split(",")[1]) for line in cli.wrote.splitlines()[1:]] == [*expected.cleaned]
    assert found["date"][12] == "2024-01-13"
    assert list(found.index[found["débit_outlier"] | found["débit_filled"]]) == [7, 11]


@pytest.mark.parametrize(
    ("content", "message", "remedy"),
    [
        ("\n".join(dated("%d/%m/%Y").split("\n")[:12]), "line 3.*--dayfirst", ["--dayfirst"]),
        (TEXT.replace("01-09", "01-08"), "lines 9 and 10.*--duplicates", ["--duplicates", "mean"]),
        (TABLE.iloc[np.r_[1, 0, 2:30]].to_csv(index=False), "line 3.*--sort", ["--sort"]),
        (
            TEXT.replace(",,", ",broken,"),
            "line 13, column 'débit': 'broken'.*--na",
            ["--na", "broken"],
        ),
        (TEXT.replace(",,", ",inf,"), "line 13.*--na=inf", ["--na=inf"]),
        ("t;y\n1;1.234\n2;1.301\n3;1.277\n", "line 2.*--decimal", ["--decimal", "."]),
        (
            TEXT.replace("note", "заметка").replace("é", "e").encode("cp1251"),
            "line 1.*--encoding",
            ["--encoding", "cp1251"],
        ),
    ],
)
def test_what_is_ambiguous_names_the_place_and_the_option(cli, content, message, remedy):
    assert re.search(message, cli(content, "clean", "-o", "out.csv"))
    assert isinstance(cli(content, "clean", *remedy), pd.DataFrame)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (None, [], "No such file"),
        ("", [], "empty"),
        ("a,b\nx,y\n", [], "no column of numbers"),
        (TEXT + "2024-01-31,1,ok,extra\n", [], "line 32 has 4 cells"),
        (TEXT + '2024-01-31,1,"ok\n', [], "line 32 is not valid CSV"),
        (b"PAR1 cut short", [], "Parquet"),
        (b"PK\x03\x04 cut short", [], "workbook"),
        (TEXT, ["--columns", "flow"], "the columns are"),
        (TEXT, ["-o", "out.doc"], "must end in"),
        (TEXT, ["-o", "out.csv", "--plot", "nowhere/a.png"], "folder does not exist"),
        (TEXT.replace("ok", "o\x01k"), ["-o", "out.xlsx", "--plot", "a.png"], "control characters"),
    ],
)
def test_a_failed_run_says_why_and_leaves_nothing(cli, content, options, message):
    assert message in cli(content, "clean", *options)


@pytest.mark.parametrize(
    "text",
    ["1.5\n2.5\n3.5\n", "y\n1,5\n2,5\n3,5\n", 'y\n1.5\n""\n3.5\n', ",0\n0,1.5\n1,2.5\n2,3.5\n"],
)
def test_small_tables(cli, text):
    assert list(cli(text).iloc[:, -3]) == [1.5, 2.5, 3.5]


@pytest.mark.parametrize("frequency", ["B", "MS", "ME", "QS", "W", "15min"])
def test_skipped_times_are_gaps_and_forecasts_go_on(cli, frequency):
    times = pd.date_range("2024-01-01", periods=32, freq=frequency)
    text = TABLE.assign(date=times[:30], count=1).drop([11, 20]).to_csv(index=False)
    options = ["--columns", "débit"]
    assert list(pd.to_datetime(cli(text, "clean", *options)["date"])) == list(times[:30])
    assert len(cli(text, "clean", "--no-insert", *options)) == 28
    assert list(pd.to_datetime(cli(text, "forecast", "--steps", "2", *options)["date"])) == list(
        times[30:]
    )


def test_a_long_table_keeps_its_order_and_its_names(cli):
    parts = [TABLE.assign(id="007"), TABLE[:20].assign(id="NA", débit=-VALUES[:20])]
    table = pd.concat(parts).sort_values("date", kind="stable")
    cli(table.to_csv(index=False), "clean", "--by", "id", "-o", "out.parquet", "--plot", "a.png")
    found = pd.read_parquet("out.parquet")
    assert list(found["id"]) == list(table["id"]) and Path("a.png").read_bytes()[:4] == b"\x89PNG"
    close(found["débit"][found["id"] == "NA"], rk.clean(-VALUES[:20]).cleaned)


def test_fit_then_filter_smooth_and_forecast(cli):
    cli(TEXT, "fit", "-o", "model.json", "--method", "huber")
    model, using = rk.Model.load("model.json"), ["--model", "model.json"]
    assert model == rk.fit(rk.structural(1.0, 1.0), VALUES, rk.Huber()).model
    close(
        cli(TEXT, "filter", *using, "--states")["débit_state_slope"],
        rk.filter(model, VALUES).mean[:, 1],
    )
    close(
        cli(TEXT, "smooth", *using, "--lag", "3")["débit_high"],
        rk.smooth(model, VALUES, lag=3).interval()[1][:, 0],
    )
    close(
        cli(TEXT, "forecast", *using, "--steps", "4", "--plot", "a.svg")["débit"],
        rk.forecast(model, VALUES, 4).mean[:, 0],
    )


@pytest.mark.parametrize("shape", [(30,), (30, 2), (3, 30, 1)])
def test_npy(cli, shape):
    y = np.broadcast_to(VALUES.reshape(30, *[1] * (len(shape) > 1)), shape)
    cli(binary(lambda file: np.save(file, y)), "clean", "-o", "out.npy")
    assert np.load("out.npy").shape == shape and (np.load("out.outlier.npy") == (y == 9000)).all()


def test_text_stays_text_in_a_workbook(cli):
    cli(TABLE.assign(note="=1+1", code="007").to_csv(index=False), "clean", "-o", "out.xlsx")
    row = openpyxl.load_workbook("out.xlsx").active[2]
    assert [(cell.value, cell.data_type) for cell in row[-2:]] == [("=1+1", "s"), ("007", "s")]


@pytest.mark.processes
def test_standard_input(tmp_path):
    command = [sys.executable, "-m", "robustkf", "clean"]
    done = subprocess.run(
        command, input=FORMS["windows"], capture_output=True, cwd=tmp_path, check=True
    )
    assert pd.read_csv(io.BytesIO(done.stdout))["débit_outlier"].sum() == 1
    assert b"1 outliers" in done.stderr


def hourly(values):
    times = pd.date_range("2024-05-13 04:00", periods=len(values), freq="h")
    return pd.DataFrame({"time": times, "y": values}).to_csv(index=False)


@pytest.mark.parametrize("fitted", [False, True])
def test_without_a_model_the_commands_use_what_clean_finds(cli, fitted):
    truth = 20 + 5 * np.sin(2 * np.pi * np.arange(168) / 24)
    y = truth[:144] + 0.2 * np.random.default_rng(0).standard_normal(144)
    y[130:142], using = -200, ["--model", "m.json"] * fitted
    if fitted:
        cli(hourly(y), "fit", "-o", "m.json")
        y[130:142] = np.nan
    assert abs(cli(hourly(y), "forecast", "--steps", "24", *using)["y"] - truth[144:]).max() < 0.5
    assert abs(cli(hourly(y), "smooth", *using)["y_signal"] - truth[:144]).max() < 0.5


def test_less_than_two_days_of_sunshine(cli):
    day = np.r_[np.zeros(5), 200, 580, 810, 900, 800, 540, 210, np.zeros(12)]
    text = hourly(np.r_[day, 1.03 * day[:16]])
    assert not cli(text)["y_outlier"].any()
    assert abs(cli(text, "forecast", "--steps", "24")["y"] - np.roll(day, -16)).max() < 60


def test_notes_are_printed_and_doubts_even_when_quiet(tmp_path, capsys):
    y = 20 + np.random.default_rng(0).standard_normal(40)
    y[12:24] = -200
    (tmp_path / "in.csv").write_text(hourly(y))
    for quiet in ([], ["-q"]):
        assert main(["clean", str(tmp_path / "in.csv"), *quiet]) == 0
        shown = capsys.readouterr()
        assert "warning: y: It replaced 12 of 40" in shown.err and "-200" not in shown.out
        assert ("note: y: 12 values of -200 were taken as a code" in shown.err) != bool(quiet)


def test_the_options_of_clean(cli):
    hours = np.arange(24 * 21)
    y = (
        20
        + 5 * (hours % 24 == 7)
        + 3 * (hours % 168 > 120)
        + 0.1 * np.random.default_rng(0).standard_normal(len(hours))
    )
    y[50], y[60], y[100:110], y[200] = -7, 21, np.nan, 29
    expected = rk.clean(y, (24, 168), missing=(-7, 21), bounds=(-5, 28.9), max_gap=3)
    for flags in (
        "--period 24,168 --missing -7,21 --bounds -5,28.9",
        "--period 24 168 --missing -7 21 --bounds -5 28.9",
        "--period=24 --period=168 --missing=-7 --missing=21 --bounds=none,28.9",
    ):
        found = cli(hourly(y), "clean", "--max-gap", "3", *flags.split())
        close(found["y"], expected.cleaned)
        assert found["y_outlier"][200] and found["y_filled"].sum() == 2
    assert cli(hourly(y), "smooth", "--bounds", "0,none")["y_outlier"][50] == np.False_


def test_a_model_file_is_matched_by_name(cli):
    table = TABLE.assign(other=VALUES[::-1] / 1000)
    cli(table.to_csv(index=False), "fit", "-o", "m.json")
    expected = cli(None, "smooth", "--model", "m.json")
    for names in (["date", "other", "débit"], ["date", "other"]):
        found = cli(table[names].to_csv(index=False), "smooth", "--model", "m.json")
        close(found["other_high"], expected["other_high"])
    message = cli(
        table.rename(columns={"other": "x"}).to_csv(index=False), "filter", "--model", "m.json"
    )
    assert "has the series 'x'" in message and "--pooled" in message
    close(
        rk.smooth(rk.Model.load("m.json"), table.set_index("date")["other"]).signal,
        expected["other_signal"],
    )


def test_a_per_step_model_lines_up_with_the_rows(cli):
    y = TABLE.set_index("date")["débit"].drop(TABLE["date"][[4, 20]])
    x = pd.Series(np.arange(32.0) % 5, pd.date_range("2024-01-01", periods=32))
    for model in (rk.structural(regressors=x[::-1]), rk.kinematic(dt=np.arange(28.0))):
        model.save("m.json")
        close(
            cli(y.to_csv(), "smooth", "--model", "m.json")["débit_signal"],
            rk.smooth(model, y).signal,
        )


def test_no_progress_bar_unless_on_a_terminal(cli, monkeypatch):
    text = binary(
        lambda file: np.save(file, np.random.default_rng(0).standard_normal((2, 600_000, 1)))
    )
    cli(text, "clean", "-o", "out.npy", "--period", "1")
    assert "\r" not in cli.said
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    cli(text, "clean", "-o", "out.npy", "--period", "1")
    assert "100%" in cli.said


def test_a_fit_that_falls_back_warns_even_when_quiet(tmp_path, capsys):
    (tmp_path / "sales.csv").write_text("sales\n" + "\n".join(map(str, sparse_sales())))
    assert main(["fit", str(tmp_path / "sales.csv"), "-o", "-", "-q"]) == 0
    assert capsys.readouterr().err.count("robustkf: warning: The robust fit") == 1
