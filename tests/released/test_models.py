"""The results of `models` answer as they did, whether they are loaded or fitted again."""

import gzip
import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from released import models, record

import khmm_torch as khmm

RELEASES = sorted(x.parent for x in (Path(__file__).parents[1] / "stored").glob("*/models.json"))
LOADED = 1e-9  # the answers are stored with 11 digits
FITTED_AGAIN = 1e-5  # a search that stops at a gain of 1e-8 may end 1e-4 standard errors away
ZERO = 1e-9  # the error of a held entry is the root of a rounding error
# A search steps however is fastest, and where it ends may turn a printed digit.
OF_THE_SEARCH = ("iterations", "printed")
pytestmark = pytest.mark.filterwarnings("ignore:this model is a fit's at covariates of zero")


@cache
def recorded(folder):
    return json.loads((folder / "models.json").read_text())


@cache
def unpickled(folder):
    return pickle.loads(gzip.decompress((folder / "models.pickle.gz").read_bytes()))


each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
each_case = pytest.mark.parametrize(
    ("folder", "case"),
    [
        pytest.param(folder, case, id=f"{folder.name}-{case}")
        for folder in RELEASES
        for case in recorded(folder)["answers"]
    ],
)


def kind_of(folder, case):
    return khmm.RateEstimate if "rates" in recorded(folder)["answers"][case] else khmm.Estimate


def opened(folder, case):
    return kind_of(folder, case).load(folder / "models" / f"{case}.npz")


def as_numbers(value):
    """None unless it is a number or a regular array of them, in which JSON has null for NaN."""
    cells = np.array(value, object)
    kinds = set(map(type, cells.flat))
    is_numeric = kinds & {int, float} and kinds <= {int, float, type(None)}
    return cells.astype(float) if is_numeric else None


def agree(now, before, relative, ignored=(), place=""):
    """A record may gain fields, and a printout lines. Numbers are held to the largest of them."""
    if isinstance(before, dict):
        for key in before.keys() - set(ignored):
            agree(now[key], before[key], relative, ignored, f"{place}/{key}")
    elif place.endswith("/printed"):
        lines = iter(now.splitlines())
        assert all(line in lines for line in before.splitlines()), f"{place}:\n{now}\n{before}"
    elif (numbers := as_numbers(before)) is not None:
        slack = relative * np.abs(numbers[np.isfinite(numbers)]).max(initial=0) + ZERO
        actual = np.array(now, float)
        np.testing.assert_allclose(actual, numbers, 0, slack, err_msg=place, strict=True)
    elif isinstance(before, list):
        for index, pair in enumerate(zip(now, before, strict=True)):
            agree(*pair, relative, ignored, f"{place}/{index}")
    else:
        assert now == before, place


def check_answers(folder, case, estimate, relative, ignored=()):
    assert type(estimate) is kind_of(folder, case)
    before, asked = recorded(folder)["answers"][case], models.questions(case, estimate)
    now = {name: models.plain(asked[name]()) for name in before if name not in ignored}
    agree(now, before, relative, ignored)


def check_near(now, before):
    """`fit_robust` has another method, whose answers lie well within the errors of the release."""
    assert ((now.transition - before.transition).abs() < before.stderr).all()
    assert ((now.stderr / before.stderr).log().abs() < 0.7).all()


@each_case
def test_an_archive_answers_as_it_did(folder, case):
    check_answers(folder, case, opened(folder, case), LOADED)


@each_case
def test_a_pickle_answers_as_it_did(folder, case):
    check_answers(folder, case, unpickled(folder)[case], LOADED)


@each_release
@pytest.mark.parametrize("case", ["named_batch", "classes", "rates_classes", "counted", "model"])
def test_what_was_loaded_can_be_stored_again(folder, case, tmp_path):
    unpickled(folder)[case].save(tmp_path / "again.npz")
    check_answers(folder, case, kind_of(folder, case).load(tmp_path / "again.npz"), LOADED)
    check_answers(folder, case, pickle.loads(pickle.dumps(opened(folder, case))), LOADED)


@each_case
def test_the_same_call_gives_the_same_answers(folder, case):
    if case.startswith("robust"):
        return check_near(models.fitted(case), opened(folder, case))
    check_answers(folder, case, models.fitted(case), FITTED_AGAIN, OF_THE_SEARCH)


@each_release
def test_a_stored_fit_is_tested_against_a_stored_or_a_new_one(folder):
    for (smaller, larger), before in zip(models.NESTED, recorded(folder)["tests"], strict=True):
        for few in (opened(folder, smaller), unpickled(folder)[smaller], models.fitted(smaller)):
            for many in (opened(folder, larger), models.fitted(larger)):
                agree(models.plain(khmm.likelihood_ratio_test(few, many)), before, FITTED_AGAIN)


@each_release
def test_other_pickled_objects_answer_as_they_did(folder):
    before = recorded(folder)["objects"]
    loaded = {name: pickle.loads((folder / f"{name}.pickle").read_bytes()) for name in before}
    agree(models.of_objects(loaded), before, LOADED)


@each_release
def test_a_stored_calibration_keeps_its_labels_and_sequences(folder):
    pickled = pickle.loads((folder / "Calibration.pickle").read_bytes())
    for made in (pickled, khmm.Calibration.load(folder / "Calibration.npz"), models.calibration()):
        agree(models.of_calibration(made), recorded(folder)["objects"]["Calibration"], LOADED)
        with pytest.warns(khmm.EstimateWarning, match="fewer than four sequences"):
            estimate = khmm.fit_robust(models.recording(2000, 8)[1], made)
        now = models.fitted("robust_independent").to_frame(0.9)
        agree(models.plain(estimate.to_frame(0.9)), models.plain(now), LOADED)


@each_release
def test_a_seed_gives_the_same_visits(folder):
    agree(models.seeded(), recorded(folder)["visits"], LOADED)


@each_release
@pytest.mark.parametrize("case", record.MODEL_COMMANDS)
def test_the_json_of_khmm_fit_agrees_with_the_release(folder, case):
    before = recorded(folder)["khmm-fit"][case]
    untested = ("goodness_of_fit",) * ("one matrix" in before["goodness_of_fit"]["verdict"])
    now = record.fit_command(case)
    if case == "robust":  # whose method is another
        assert (abs(np.subtract(now["transition"], before["transition"])) < before["stderr"]).all()
        untested += ("transition", "stderr", "lower", "upper", "stationary", "log_likelihood")
    agree(now, before, FITTED_AGAIN, OF_THE_SEARCH + untested)
