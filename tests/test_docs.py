"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import inspect
import io
import re
import shlex
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest

import robustkf as rk
from robustkf._cli import main

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def blocks(text, language):
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(PAGES[p], "python")], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(PAGES[page], "python")), page.name, "exec"), {})


def test_command_line_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = np.random.default_rng(0).standard_normal(60)
    table = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=60), "y": y})
    table.to_csv("data.csv", index=False)
    table.assign(shop="a").to_excel("sales.xlsx", index=False)
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(Path("data.csv").read_bytes())))
    for line in blocks(PAGES[ROOT / "docs" / "command-line.md"], "sh")[0].splitlines():
        assert main(shlex.split(line.partition("<")[0])[1:]) == 0


def test_links():
    for page, text in PAGES.items():
        for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            headings = re.findall(r"^#+ (.*)", PAGES.get(path, ""), re.MULTILINE)
            assert not anchor or anchor in [h.lower().replace(" ", "-") for h in headings], anchor


def test_the_reference_names_everything_public():
    text = PAGES[ROOT / "docs" / "api.md"]
    assert sorted(name for name in vars(rk) if not name.startswith("_")) == sorted(rk.__all__)
    for name in rk.__all__:
        assert f"`{name}" in text
        if listed := re.search(rf"`{name}\((.*?)\)`", text):
            arguments = re.findall(r"(?:^|, )(\w+)", listed[1])
            assert arguments == list(inspect.signature(getattr(rk, name)).parameters)
