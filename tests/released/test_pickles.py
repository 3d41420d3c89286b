"""Pickles name the module that held a class when they were written."""

import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
import torch
from reference import close
from released import record

import khmm_torch as khmm


@pytest.fixture(scope="module")
def today():
    return record.instances()


@pytest.fixture
def load(release):
    return lambda name: pickle.loads((release / f"{name}.pickle").read_bytes())


def test_every_class_loads_as_todays(recorded, load, today):
    for name in recorded("interface")["members"]:
        assert type(load(name)) is type(today[name])


def test_records_keep_their_values(load, today):
    for name in ("HMM", "Evidence", "Polytope", "GoodnessOfFit"):
        for field, value in load(name)._asdict().items():
            close(getattr(today[name], field), value)
    for name in ("Sensor", "Recording"):
        np.testing.assert_equal(load(name)._asdict(), today[name]._asdict())
    assert load("Status") == today["Status"]
    assert load("EstimateWarning").args == ("doubtful",)


def test_objects_go_on_working(recorded, load, today, tmp_path):
    _, y = record.data()
    estimate = load("Estimate")
    estimate.save(tmp_path / "again.npz")
    for copy in (estimate, khmm.Estimate.load(tmp_path / "again.npz")):
        for name, values in recorded("estimates")["fit"].items():
            close(record.summary(copy)[name], values, 1e-14)
    shown = (re.sub(r"iterations \d+", "", str(x)) for x in (estimate, today["Estimate"]))
    assert len(set(shown)) == 1
    assert load("WindowCounts").update(y) == khmm.WindowCounts(4, 3).update(y.repeat(2))
    close(load("TransitionEstimator")(y).transition, today["TransitionEstimator"](y).transition)


def test_functions_load_as_todays(load):
    assert all(function is getattr(khmm, name) for name, function in load("functions").items())


def test_torch_loads_the_records_that_a_program_allows(release, today):
    with torch.serialization.safe_globals([khmm.HMM, khmm.Evidence, khmm.Polytope]):
        model, *_ = torch.load(release / "records.pt", weights_only=True)
    close(model.sensor, today["HMM"].sensor)


@pytest.mark.slow
def test_a_process_that_imported_nothing_loads_them_all(release):
    script = (
        "import pickle, sys; "
        "print(*(type(pickle.load(open(f, 'rb'))).__name__ for f in sys.argv[1:]))"
    )
    # The first needs a package that is gone, and so the parent's import must provide it.
    files = [release / "Sensor.pickle", *sorted(release.glob("[A-Z]*.pickle"))]
    printed = subprocess.check_output([sys.executable, "-c", script, *files], text=True)
    assert printed.split() == [file.stem for file in files]


def test_the_path_that_torch_names_in_its_advice_still_leads_to_the_class():
    import khmm_torch.estimators.estimate
    import khmm_torch.model

    assert khmm_torch.model.HMM is khmm.HMM
    assert khmm_torch.estimators.estimate.Estimate is khmm.Estimate
