"""The docstrings of the public API: they are complete, and their examples run."""

import doctest
import inspect
import re
import subprocess
import sys
from functools import cached_property
from importlib.util import find_spec

import pytest

import bulkfit
from bulkfit.api import keywords
from tests.support.servers import needs
from tests.support.site import ROOT

# Users get these from bulkfit and never construct them, so their parameters are not public.
RESULT_CLASSES = {"Fit", "Fits", "Job", "JobStatus", "Rolling", "TableFits"}
TAKES_OPTIONS = {
    "fit_table": keywords.JobKeywords,
    "Client.submit": keywords.JobKeywords,
    "Client.fit": keywords.JobKeywords,
    "fit_xarray": keywords.CubeKeywords,
    "Job.predict": keywords.PredictKeywords,
    "Job.invert": keywords.InvertKeywords,
}


def list_public_objects():
    """Map each public name to its object, with methods and properties as `Class.member`."""
    objects = {"bulkfit": bulkfit}
    for name in bulkfit.__all__:
        objects[name] = owner = getattr(bulkfit, name)
        if not inspect.isclass(owner):
            continue
        for member_name, member in inspect.getmembers_static(owner):
            is_public = not member_name.startswith("_") or member_name == "__call__"
            is_code = inspect.isfunction(member) or isinstance(member, property | cached_property)
            if is_public and is_code and member not in objects.values():
                objects[f"{name}.{member_name}"] = member
    return objects


PUBLIC = list_public_objects()
CALLABLES = [name for name, value in PUBLIC.items() if callable(value)]
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]


def read_docstring(name):
    """Return an object's own docstring. `inspect.getdoc` would fall back on an inherited one."""
    return inspect.cleandoc(PUBLIC[name].__doc__ or "")


def read_section(name, title):
    """Return the text of a numpy-style section, or an empty string."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", read_docstring(name), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True)).get(title, "")


def read_parameters(name):
    """Map each entry of the Parameters section to its description, on one line."""
    entries = re.findall(
        r"^(\S.*?)(?: : .*)?\n((?: +.*\n)*)", read_section(name, "Parameters") + "\n", re.MULTILINE
    )
    return {parameter: " ".join(description.split()) for parameter, description in entries}


def find_examples(name):
    """Parse a docstring's examples. They may assume `import bulkfit`, and nothing else."""
    names = {"bulkfit": bulkfit}
    return doctest.DocTestParser().get_doctest(read_docstring(name), names, name, None, 0)


@pytest.mark.parametrize("name", [name for name in PUBLIC if find_examples(name).examples])
def test_the_examples_print_what_they_show(name, tmp_path, monkeypatch):
    examples = find_examples(name)
    if any("xarray" in example.source for example in examples.examples):
        needs(find_spec("xarray"), "the xarray extra is not installed")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BULKFIT_HOME", str(tmp_path / "home"))
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(examples, out=report.append)
    assert not outcome.failed, "".join(report)


def test_everything_public_has_a_docstring():
    assert [name for name in PUBLIC if not read_docstring(name)] == []


def test_every_public_callable_has_an_example():
    assert [name for name in CALLABLES if ">>> " not in read_section(name, "Examples")] == []


@pytest.mark.parametrize("name", [*FUNCTIONS, "Client"])
def test_every_parameter_is_described_in_order(name):
    parameters = [key for key in inspect.signature(PUBLIC[name]).parameters if key != "self"]
    assert [key for key, text in read_parameters(name).items() if text] == parameters


def test_every_class_that_users_construct_has_its_parameters_checked():
    classes = {name for name in CALLABLES if inspect.isclass(PUBLIC[name])}
    errors = {name for name in classes if issubclass(PUBLIC[name], Exception)}
    assert classes - errors - RESULT_CLASSES == {"Client"}


def test_every_function_that_returns_something_says_what():
    returning = [name for name in FUNCTIONS if PUBLIC[name].__annotations__["return"] != "None"]
    assert [name for name in returning if not read_section(name, "Returns")] == []


@pytest.mark.parametrize("name", TAKES_OPTIONS)
def test_help_shows_the_options_that_editors_see(name):
    function, options = PUBLIC[name], TAKES_OPTIONS[name]
    assert function.__annotations__["options"] == f"Unpack[{options.__name__}]"
    assert options.__annotations__.keys() <= inspect.signature(function).parameters.keys()


def test_fit_describes_the_model_in_the_same_words_as_a_job():
    of_arrays, of_tables = read_parameters("fit"), read_parameters("fit_table")
    for option in keywords.ModelKeywords.__annotations__:
        assert of_arrays[option] == of_tables[option]


def test_the_options_are_in_the_signature_even_when_docstrings_are_stripped(tmp_path):
    program = (
        "import bulkfit, inspect, polars as pl\n"
        "fits = bulkfit.fit_table(pl.DataFrame({'x': [0, 1], 'y': [1, 3]}), degree=1)\n"
        "print(fits.fit().coefficients, bulkfit.fit_table.__doc__)\n"
        "print('sheet' in inspect.signature(fits.predict).parameters)"
    )
    result = subprocess.run(
        [sys.executable, "-OO", "-c", program], cwd=tmp_path, capture_output=True, text=True
    )
    assert result.stdout.splitlines() == ["[1.0, 2.0] None", "True"], result.stderr


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs/reference.md").read_text()
    assert sorted(re.findall(r"^\.\. auto\w+:: (\w+)$", page, re.MULTILINE)) == bulkfit.__all__
