"""A file with changed contents is refused in plain words, or else works. It never crashes.

ROBUSTKF_TRIALS sets the number of seeds, as in test_properties.py.
"""

import contextlib
import io
import json
import os
import traceback
import warnings
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import samples
from mutations import CELLS, TYPED_CELLS, mutate_document, mutate_rows, mutated_array, pick
from nonlinear_twin import full_model

import robustkf as rk
from robustkf._cli import _parser, commands

each_seed = pytest.mark.parametrize("seed", range(int(os.environ.get("ROBUSTKF_TRIALS", 12))))
CHANGES = 25  # files for each seed


@contextlib.contextmanager
def plainly_refused(*kinds):
    """The block may fail, but only with an error that this package has worded."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except kinds as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        if Path(rk.__file__).parent not in Path(last.filename).parents or "raise" not in last.line:
            raise


@cache
def stored_models():
    x = pd.DataFrame({"x": np.arange(6.0)}, pd.date_range("2024-03-28", periods=6, tz="CET"))
    models = [*samples.models().values(), rk.structural(regressors=x)]
    return [*models, samples.nonlinear(), full_model()]


def try_model(kind, document, path):
    path.write_text(json.dumps(document))
    with plainly_refused(ValueError):
        model = kind.load(path)
        y = np.ones((model._system.steps or 8, model.n_observed))
        with plainly_refused(ValueError, rk.NumericalError):
            assert np.isfinite(rk.filter(model, y).mean).all()
        model.save(path)
        assert kind.load(path) == model
        return True
    return False


@each_seed
def test_model_files(seed, tmp_path):
    rng, opened = np.random.default_rng(seed), []
    for _ in range(CHANGES):
        model = pick(stored_models(), rng)
        document = json.loads(json.dumps(model._document()))
        mutate_document(document, rng)
        opened.append(try_model(type(model), document, tmp_path / "m.json"))
    assert not all(opened)


@each_seed
def test_programs(seed, tmp_path):
    rng, opened = np.random.default_rng(seed), []
    for _ in range(CHANGES):
        document = json.loads(json.dumps(pick(stored_models()[-2:], rng)._document()))
        mutate_document(document[pick(["transition", "observation", "transition_cov"], rng)], rng)
        opened.append(try_model(rk.NonlinearModel, document, tmp_path / "m.json"))
    assert not all(opened)


@cache
def stored_streams():
    """The members of each checkpoint, of this version and of earlier ones."""
    dated = rk.Stream(rk.structural(1, None, 1, 4))
    days = pd.date_range("2024-03-20", periods=20, tz="CET")
    dated.extend(pd.DataFrame(np.ones((20, 2)), days, ["a", "b"]))
    streams = [dated, *(stream for _, (stream, _) in samples.streams())]
    found = [stream.__reduce__()[2] for stream in streams]
    for path in sorted(Path(__file__).parent.glob("stored/*/samples.zip")):
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if name.endswith(".npz")]
            found += [dict(np.load(io.BytesIO(archive.read(name)))) for name in names]
    return found


def edited_header(members, change):
    header = json.loads(members["header"].tobytes())
    change(header)
    return members | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}


@each_seed
def test_checkpoints(seed, tmp_path):
    rng, opened = np.random.default_rng(seed), 0
    for _ in range(CHANGES):
        members = pick(stored_streams(), rng)
        name = pick([*members], rng)
        if rng.random() < 0.4:
            members = edited_header(members, lambda header: mutate_document(header, rng))
        elif rng.random() < 0.05:
            del members[name]
        else:
            members[name] = mutated_array(members[name], rng)
        np.savez(tmp_path / "s.npz", **members)
        with plainly_refused(ValueError):
            stream = rk.Stream.load(tmp_path / "s.npz")
            opened += 1
            assert not np.isnan(stream.mean).any()
            y = rng.normal(size=(*stream.mean.shape[:-1], 12, stream.model.n_observed))
            with plainly_refused(ValueError, rk.NumericalError):
                assert np.isfinite(stream.update(y[..., 0, :])).all()
                assert np.isfinite(stream.extend(y).mean).all()
    assert opened < CHANGES


@pytest.mark.parametrize("bad", [np.nan, "negative"])
def test_no_part_of_a_state_may_be_nan_nor_a_scale_negative(bad, tmp_path):
    signed = ("rule.scale", "rule.loss", "state.scale", "state.cov", "state.noise.current")
    for members in stored_streams()[::3]:
        for name, array in members.items():
            if array.dtype != float or name == "state.noise.window.y":
                continue
            if bad == "negative" and not (
                name.replace("clipping_", "rule.") in signed and array.any()
            ):
                continue
            changed = -array if bad == "negative" else array * bad
            np.savez(tmp_path / "s.npz", **members | {name: changed})
            with pytest.raises(ValueError, match="is damaged"):
                rk.Stream.load(tmp_path / "s.npz")


def test_members_that_are_no_arrays_or_claim_a_vast_size(tmp_path):
    claim = io.BytesIO()
    shape = {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    np.lib.format.write_array_header_1_0(claim, shape)
    for name, content in {"header": b"{}", "header.npy": claim.getvalue()}.items():
        with zipfile.ZipFile(tmp_path / "s.npz", "w") as archive:
            archive.writestr(name, content)
        with pytest.raises(ValueError, match="is damaged.*header"):
            rk.Stream.load(tmp_path / "s.npz")


def test_edited_bounds_do_not_lengthen_a_model(tmp_path):
    stream = rk.Stream(rk.kinematic(dt=np.linspace(1, 2, 10)), rk.RLS(bound=[1.0] * 10))
    longer = edited_header(stream.__reduce__()[2], lambda h: h["options"].update(bound=[1] * 99))
    np.savez(tmp_path / "s.npz", **longer)
    with pytest.raises(ValueError, match="another number of steps"):
        rk.Stream.load(tmp_path / "s.npz")


def table(rng, typed):
    times = pd.date_range("2024-03-25", periods=16, freq=pick(["D", "MS", "h", "B"], rng))
    style = pick(
        ["%Y-%m-%d %H:%M", "%d/%m/%Y %H:%M", "%Y-%m-%dT%H:%M:%S+01:00", "%b %d %Y %Hh"], rng
    )
    times = times.to_pydatetime() if typed else times.strftime(style)
    values = rng.normal(10, size=16).round(2).tolist()
    rows = [
        [time, x if typed else str(x), "ab"[i % 2]]
        for i, (time, x) in enumerate(zip(times, values, strict=True))
    ]
    return [["date", "v", "note"], *rows]


def write_text(rng, path):
    rows = table(rng, False)
    for _ in range(rng.integers(1, 4)):
        mutate_rows(rows, rng)
    text = pick(["\n", "\r\n"], rng).join(map(pick(",;\t| ", rng).join, rows))
    path.write_bytes(text.encode(pick(["utf-8", "utf-8", "utf-16", "cp1252"], rng), "replace"))


def write_workbook(rng, path):
    rows, book = table(rng, True), openpyxl.Workbook()
    for _ in range(rng.integers(1, 4)):
        mutate_rows(rows, rng, TYPED_CELLS + [cell for cell in CELLS if cell != "\0"])
    for row in rows:
        book.active.append(row)
    book.save(path)


def write_parquet(rng, path):
    names, *rows = table(rng, True)
    columns = [[*column] for column in zip(*rows, strict=True)]
    for _ in range(rng.integers(1, 3)):
        j, cell = rng.integers(3), pick([*TYPED_CELLS, [1], {"a": 1}, b"\xff"], rng)
        if type(cell) not in map(type, columns[j]) and cell is not None:
            columns[j] = [pick([cell, cell, None], rng) for _ in rows]
        columns[j][rng.integers(len(rows))] = cell
    names[rng.integers(3)] = pick([*names, "", "v_outlier", "time"], rng)
    pq.write_table(pa.table(columns, names).slice(0, pick([0, 1, 16, 16, 16], rng)), path)


@each_seed
def test_tables(seed, tmp_path, capsys):
    rng = np.random.default_rng(seed)
    for write, suffix in [(write_text, "csv")] * 6 + [
        (write_workbook, "xlsx"),
        (write_parquet, "parquet"),
    ]:
        source, target = tmp_path / f"in.{suffix}", tmp_path / "out.csv"
        write(rng, source)
        with plainly_refused(ValueError, MemoryError):
            commands.run(_parser().parse_args(["clean", str(source), "-o", str(target)]))
            assert pd.read_csv(target, dtype=str).columns.str.contains("outlier").any()
            target.unlink()
        assert [*tmp_path.iterdir()] == [source]
        source.unlink()
