"""Every public name has a full docstring and a place in the reference, and its examples run."""

import dataclasses
import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from numpydoc.docscrape import NumpyDocString
from samples import public_names

import robustkf as rk

PUBLIC = dict(public_names())
TOP_LEVEL = [name for name in PUBLIC if "." not in name.removeprefix("exponential.")]
# Only calls make these, so their fields are documented, and not their constructors.
RESULTS = """Calibration Cleaned Comparison Estimate Fit Forecast Score Sensitivity Simulation
    exponential.Result""".split()
ERRORS = ["DataWarning", "NumericalError"]
ROUTINES = [
    name
    for name, thing in PUBLIC.items()
    if inspect.isfunction(thing) or inspect.ismethod(thing) or name == "Stream.update"
]
CONSTRUCTORS = [name for name in TOP_LEVEL if name not in ROUTINES + RESULTS + ERRORS]
DESCRIBED = [name for name in PUBLIC if inspect.isdatadescriptor(PUBLIC[name])]
DESCRIBED += ["Cleaned.periods", "Cleaned.notes", *TOP_LEVEL, *ROUTINES]


def section(name, title):
    return NumpyDocString(inspect.cleandoc(PUBLIC[name].__doc__))[title]


def documented(name, title):
    """The entries of a section by name. Several names may share one."""
    entries = section(name, title)
    assert all(entry.desc for entry in entries)
    return {word.lstrip("*"): entry for entry in entries for word in entry.name.split(", ")}


@pytest.mark.parametrize("name", sorted({*DESCRIBED}))
def test_a_docstring_begins_with_a_sentence(name):
    assert re.fullmatch(r"[A-Z].*\.", (PUBLIC[name].__doc__ or "").partition("\n")[0])


@pytest.mark.parametrize("name", ROUTINES + CONSTRUCTORS)
def test_the_parameters_are_those_of_the_signature(name):
    parameters = dict(inspect.signature(PUBLIC[name]).parameters)
    parameters.pop("self", None)
    entries = documented(name, "Parameters")
    assert list(entries) == list(parameters)
    for word, entry in entries.items():
        default, stated = parameters[word].default, entry.type.partition(", default ")[2]
        if stated:
            assert eval(stated) == default, word
        elif entry.type.endswith(", optional"):
            assert default is None or (name, word) == ("compare", "scenarios"), word
        elif entry.type:
            assert default in (None, inspect.Parameter.empty), word


@pytest.mark.parametrize("name", ROUTINES)
def test_what_is_returned_is_documented(name):
    returns_something = inspect.signature(PUBLIC[name]).return_annotation is not None
    assert bool(section(name, "Returns")) == returns_something


@pytest.mark.parametrize("name", RESULTS)
def test_the_attributes_of_a_result_are_its_fields(name):
    fields = [field.name for field in dataclasses.fields(PUBLIC[name])]
    assert {*documented(name, "Attributes")} == {k for k in fields if not k.startswith("_")}


@pytest.mark.filterwarnings("error::robustkf.DataWarning")
@pytest.mark.parametrize("name", TOP_LEVEL)
def test_there_are_examples_and_they_run_as_shown(name):
    plt.switch_backend("Agg")
    examples = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    report = []
    failed, attempted = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    plt.close("all")
    assert section(name, "Examples") and attempted
    assert not failed, "".join(report)


def test_the_reference_has_each_name_once():
    listed = []
    for page in (Path(__file__).parents[2] / "docs" / "api").glob("*.rst"):
        text = page.read_text("utf-8")
        module = re.search(r"^\.\. (?:current)?module:: (\S+)", text, re.MULTILINE)[1]
        names = re.findall(r"^\.\. auto(?:function|class|exception):: (\w+)", text, re.MULTILINE)
        listed += [f"{module}.{name}" for name in names]
    assert sorted(listed) == sorted(f"{rk.__name__}.{name}" for name in TOP_LEVEL)
