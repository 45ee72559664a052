"""Times the command line on large CSV files. --write puts the table into docs/performance.md."""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from timing import figure, machine, once, publish, table

import robustkf as rk

ROWS, SHOPS = 2_000_000, 2_000
# The peak is read from /proc, since getrusage would count the parent's too.
COMMAND = """
import sys
from robustkf._cli import main
status = main(sys.argv[1:])
print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
sys.exit(status)
"""


def files(y: np.ndarray) -> Iterator[tuple[str, str, np.ndarray]]:
    """A description, the text, and the values as `clean` takes them."""
    times = pd.date_range("2020", periods=ROWS, freq="min")
    frame = pd.DataFrame({"time": times, "y": y})
    yield "ISO times and a value", frame.to_csv(index=False), y
    german = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}
    yield (
        "day first, decimal commas, a remark",
        frame.assign(note="ok").to_csv(index=False, **german),
        y,
    )
    shops = np.tile([f"shop{k}" for k in range(SHOPS)], ROWS // SHOPS)
    frame = frame.assign(
        time=pd.date_range("2020", periods=ROWS // SHOPS).repeat(SHOPS), shop=shops
    )
    yield (
        f"a long table of {SHOPS:,} series",
        frame.to_csv(index=False),
        y.reshape(-1, SHOPS).T[..., None],
    )


def main(folder: Path) -> str:
    noise = 0.3 * np.random.default_rng(0).standard_normal(ROWS)
    y, rows = (20 + np.sin(2 * np.pi * np.arange(ROWS) / 1440) + noise).round(3), []
    command = [sys.executable, "-c", COMMAND, "clean", "in.csv", "-o", "out.csv", "--quiet"]
    for name, text, values in files(y):
        (folder / "in.csv").write_text(text)
        peaks: list[bytes] = []
        whole = min(
            once(lambda p=peaks: p.append(subprocess.check_output(command, cwd=folder)))
            for _ in range(2)
        )
        cleaning = once(lambda values=values: rk.clean(values))
        rows.append(
            [name, figure(whole), figure(cleaning), figure(max(map(int, peaks)) * 1024 / 1e6)]
        )
    return f"{table(['file', 'seconds', 'of which cleaning', 'peak MB'], rows)}\n\n{machine()}."


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true")
    write = parser.parse_args().write
    with tempfile.TemporaryDirectory() as name:
        publish("performance.md", "files", main(Path(name)), write)
