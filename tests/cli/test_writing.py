"""What only passes through comes out as it went in, and the input is never lost."""

import csv
import datetime
import decimal
import io
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from robustkf._cli import estimates, main

N = 24
V = (10 + np.random.default_rng(0).standard_normal(N)).round(2)
DAYS = pd.date_range("2024-01-01", periods=N + 1).delete(9)  # so that a row is added
KEPT = np.delete(np.arange(N + 1), 9)
TYPED = {
    "order_id": pa.array([2**60 + k if k != 3 else None for k in range(N)]),
    "small": pa.array(range(N), pa.uint8()),
    "tags": pa.array([[1, 2]] * N),
    "place": pa.array([{"name": "é", "x": 1.5}] * N),
    "price": pa.array([decimal.Decimal("12345678901234567890.12")] * N),
    "clock": pa.array([datetime.time(9, 30)] * N),
    "born": pa.array([datetime.date(1650, 1, 2)] * N),
    "kind": pa.array(["a", "b"] * (N // 2)).dictionary_encode(),
    "raw": pa.array([b"\x00\xff"] * N),
    "open": pa.array([True] * N),
    "wait": pa.array([datetime.timedelta(hours=30)] * N),
    "text": pa.array([" x\ry "] * N),
}


def as_csv(**columns):
    return pd.DataFrame({"date": DAYS, **columns, "v": V}).to_csv(index=False)


def cells(path):
    names, row = list(openpyxl.load_workbook(path).active.values)[:2]
    return dict(zip(names, row, strict=True))


@pytest.fixture
def typed(cli):
    pq.write_table(pa.table({"date": DAYS, **TYPED, "v": V}), "in")
    return lambda *options: cli(None, "clean", "--columns", "v", *options)


def test_parquet_keeps_types_and_values(typed):
    typed("-o", "out.parquet")
    before, after = pq.read_table("in"), pq.read_table("out.parquet").take(KEPT)
    for name in ("date", *TYPED):
        assert (
            after[name].type == before[name].type
            and after[name].to_pylist() == before[name].to_pylist()
        )
    assert pd.read_parquet("out.parquet")["order_id"][1] == 2**60 + 1


def test_typed_columns_in_csv_and_a_workbook(typed):
    typed("-o", "out.csv")
    with open("out.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    as_text = {
        "order_id": str(2**60), "tags": "[1, 2]", "place": '{"name": "é", "x": 1.5}',
        "price": "12345678901234567890.12", "born": "1650-01-02", "kind": "a", "raw": "00ff",
    }  # fmt: skip
    others = {
        "small": "0",
        "clock": "09:30:00",
        "wait": "30:00:00",
        "text": " x\ry ",
        "open": "True",
    }
    assert len(rows) == N + 1 and (as_text | others).items() <= rows[0].items()
    typed("-o", "out.xlsx")
    others = {name: TYPED[name][0].as_py() for name in ("small", "clock", "open", "wait")}
    assert (as_text | others).items() <= cells("out.xlsx").items()


def test_a_decimal_column_is_a_value(cli):
    pq.write_table(pa.table({"price": [decimal.Decimal(f"{v:.2f}") for v in V]}), "in")
    assert list(cli(None)["price"]) == list(V)


def test_numbers_from_text_stay_numbers_with_one_mark(cli):
    text = as_csv(
        w="1.234,50", big="12345678901234567890123", code="007", n=7, at="09:30", unit="5,5 %"
    )
    text = (
        pd.read_csv(io.StringIO(text), dtype=str)
        .assign(v=[f"{v}".replace(".", ",") for v in V])
        .to_csv(sep=";", index=False)
    )
    cli(text, "clean", "--columns", "v")
    assert cli.wrote.splitlines()[1].startswith(
        "2024-01-01,1234.50,12345678901234567890123,007,7,09:30,5.5 %,"
    )
    expected = {"w": 1234.5, "big": "12345678901234567890123", "code": "007", "n": 7}
    cli(text, "clean", "--columns", "v", "-o", "out.xlsx")
    assert (expected | {"at": datetime.time(9, 30)}).items() <= cells("out.xlsx").items()
    cli(text, "clean", "--columns", "v", "-o", "out.parquet")
    assert expected.items() <= pq.read_table("out.parquet").to_pylist()[0].items()


def test_a_workbooks_cells_keep_their_own_types(cli):
    book, mixed = openpyxl.Workbook(), [1.234, "12", datetime.datetime(2020, 1, 2), True] * (N // 4)
    for row in [("date", "note", "digits", "v"), *zip(DAYS, mixed, ["12"] * N, V, strict=True)]:
        book.active.append(row)
    book.save("in")
    cli(None, "clean", "--columns", "v", "--no-insert", "-o", "out.xlsx")
    columns = list(zip(*openpyxl.load_workbook("out.xlsx").active.values, strict=True))
    assert (
        list(columns[1][1:]) == mixed and columns[2][1] == "12" and list(columns[3][1:]) == list(V)
    )


def test_early_dates_are_text_in_a_workbook(cli):
    cli(
        "date,v\n" + "".join(f"{1890 + k}-01-01,{v}\n" for k, v in enumerate(V)),
        "clean",
        "-o",
        "out.xlsx",
    )
    dates = [row[0] for row in openpyxl.load_workbook("out.xlsx").active.values]
    assert dates[1] == "1890-01-01" and dates[-1] == datetime.datetime(1913, 1, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (as_csv(note="a" * 40_000), "more than 32,767"),
        (as_csv(note="a\uffffb"), "control characters"),
        (as_csv(**{"a\x01": "b"}), "the header"),
        ("v\n" + "1\n" * 2**20, "do not fit a worksheet"),
    ],
    ids=["long", "noncharacter", "header", "rows"],
)
def test_what_a_workbook_cannot_hold_is_refused_before_the_work(cli, monkeypatch, text, message):
    monkeypatch.setattr(estimates, "parts", lambda _: pytest.fail("the work began"))
    assert message in cli(text, "clean", "-o", "out.xlsx")


def test_formulas_are_guarded_in_csv(cli):
    risky, plain = ["=1+1", "+SUM(A1)", "-2+3", "@x"], ["-5", "-", "a=b", "-1.5e3", "-3 °C"]
    text = as_csv(**{"=name": np.resize(risky + plain + ["t"] * 9, N)})
    found = cli(text, "clean", "--no-insert")
    assert (
        list(found["'=name"][:9]) == [f"'{cell}" for cell in risky] + plain
        and "--raw-text" in cli.said
    )
    assert list(cli(text, "clean", "--raw-text")["=name"][:9]) == risky + plain
    assert "formula" not in cli.said


def test_the_input_is_never_overwritten(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("a.outlier.npy", V)
    Path("b.csv").write_text(as_csv())
    Path("link.csv").symlink_to("b.csv")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with open("b.csv") as source:
        monkeypatch.setattr(sys, "stdin", source)
        for arguments in ("a.outlier.npy -o a.npy", "b.csv -o link.csv", "-o b.csv"):
            assert (
                main(["clean", *arguments.split()]) == 1
                and "is the input file" in capsys.readouterr().err
            )
    with open("b.csv", "a") as appended, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", appended)
        assert main(["clean", "b.csv"]) == 1
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "ids", [["1.1", "1.10"], ["1E10", "12E3"], ["1 001", "1001"], ["1,5", "2"]]
)
def test_ids_are_never_respelled(cli, ids):
    table = pd.concat([pd.DataFrame({"date": DAYS, "k": k, "v": V}) for k in ids])
    cli(table.to_csv(index=False), "clean", "--by", "k", "-o", "out.parquet")
    assert list(pd.read_parquet("out.parquet")["k"].unique()) == ids
