"""Each .pxi file of the core begins by naming the files whose definitions it uses."""

import re
from pathlib import Path

import pytest

KERNELS = Path(__file__).parents[2] / "robustkf" / "_kernels"
TEXTS = {path.relative_to(KERNELS).as_posix(): path.read_text() for path in KERNELS.rglob("*.pxi")}


def included(text):
    names = re.findall(r'^include "(?:_kernels/)?(.*)"', text, re.M)
    return {*names, *(name for outer in names for name in included(TEXTS[outer]))}


UNITS = [included(path.read_text()) for path in KERNELS.parent.rglob("*.pyx")]
COMMON = included(TEXTS["common.pxi"])


def code(name):
    return re.sub(r'""".*?"""|"[^"\n]*"|#[^\n]*', "", TEXTS[name], flags=re.S)


def defined(name):
    """Functions with their opening bracket, and types and constants, which begin with a capital."""
    text = code(name)
    outside = "".join(re.findall(r"^cdef extern.*\n((?:    .*\n)+)", text, re.M))
    members = "".join(re.findall(r"^cdef enum.*\n((?:    .*\n)+)", text, re.M))
    heads = "\n".join(re.findall(r"^c(?:def|typedef) [^=\n]*", text, re.M))
    return {
        *re.findall(r"^cdef [^(\n]*?(\w+\()", heads, re.M),
        *re.findall(r"(\w+\()", outside),
        *re.findall(r"(?:struct|enum|const \w+) ([A-Z]\w*)(?::|\s*$)", heads, re.M),
        *re.findall(r"\(\*([A-Z]\w*)\)", heads),
        *re.findall(r"\b[A-Z][A-Z_]+\b", members + outside),
    }


DEFINED = {name: defined(name) for name in TEXTS}


def needs(name):
    text = code(name)
    used = {*re.findall(r"(?<![.\w])([a-z_]\w*\()", text), *re.findall(r"(?<![.\w])[A-Z]\w+", text)}
    beside = set.intersection(*(unit for unit in UNITS if name in unit)) - {name}
    found = {other for other in beside if DEFINED[other] & (used - DEFINED[name])}
    if "common.pxi" in beside and name not in COMMON and found & COMMON:
        found = found - COMMON | {"common.pxi"}
    return found


@pytest.mark.parametrize("name", sorted(TEXTS))
def test_a_file_begins_with_what_it_needs(name):
    header = re.match(r"# Needs (.*?)\.\n", TEXTS[name], re.S)
    wanted = sorted(needs(name)) or ["no other file"]
    named = header and sorted(header[1].replace("\n#", "").split(", "))
    assert named == wanted, f"Begin it with: # Needs {', '.join(wanted)}."


def test_a_use_is_traced_to_its_file():
    assert {"gaussian/belief.pxi", "gaussian/journal.pxi"} < needs("gaussian/diffuse.pxi")
    assert "loops/linked.pxi" in needs("loops/smoother.pxi") - needs("loops/inputs.pxi")
