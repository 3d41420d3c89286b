"""Every public name explains all its arguments and its result, with an example that runs."""

import doctest
import inspect
import os
import re
import sys
import sysconfig
from pathlib import Path

import pytest
from reference import slow

import khmm_torch as khmm


def members(owner):
    """With those that it inherits from this package."""
    ours = [x for x in owner.__mro__ if x.__module__.startswith("khmm_torch")]
    return {name: member for x in ours for name, member in vars(x).items()}


def public():
    for name in khmm.__all__:
        if callable(value := getattr(khmm, name)):
            yield name, value
        for member in members(value) if inspect.isclass(value) else ():
            method = getattr(value, member, None)
            own = inspect.isfunction(method) or inspect.ismethod(method)
            if own and not member.startswith("_") and member != "extra_repr":
                yield f"{name}.{member}", method


PUBLIC = dict(public())


def entries(text, heading):
    section = re.search(rf"^{heading}:\n((?:    .*\n)+)", text + "\n", re.M)
    return re.findall(r"^    \**(\w+)(?: \(.*\))?: \S", section[1], re.M) if section else []


def run(text, name):
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert failed == 0 < attempted


@pytest.mark.parametrize("name", PUBLIC)
def test_all_arguments_and_the_result_are_explained(name):
    value, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    if value in (khmm.Status, khmm.EstimateWarning):
        assert entries(text, "Attributes") == list(getattr(value, "__members__", ()))
        return
    signature = inspect.signature(value)
    arguments = [x for x in signature.parameters if x != "self" and not x.startswith("_")]
    assert (entries(text, "Args") or entries(text, "Attributes")) == arguments
    if not inspect.isclass(value) and signature.return_annotation not in (None, "None"):
        assert re.search("^(Returns|Yields):$", text, re.M)


@pytest.mark.parametrize("name", [slow(x) if x == "read_study" else x for x in PUBLIC])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    monkeypatch.chdir(tmp_path)
    run(inspect.getdoc(PUBLIC[name]), name)


def test_the_example_of_the_constant_runs():
    source = Path(sys.modules[khmm.Evidence.__module__].__file__).read_text(encoding="utf-8")
    run(re.search(r'^MISSING = .*?\n"""(.*?)"""', source, re.S | re.M)[1], "MISSING")


@pytest.mark.parametrize(
    "owner",
    [
        khmm.Estimate,
        khmm.RateEstimate,
        khmm.Calibration,
        khmm.WindowCounts,
        khmm.TransitionEstimator,
    ],
)
def test_every_property_gives_its_shape(owner):
    for name, member in members(owner).items():
        if not name.startswith("_") and hasattr(member, "__get__") and not callable(member):
            assert "shape (" in member.__doc__, name
