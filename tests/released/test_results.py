"""Results that were right stay as they were, up to rounding."""

from copy import deepcopy
from functools import cache

import pytest
import torch
from reference import close, tensor
from released import record

import khmm_torch as khmm

# These single steps end away from the maximum, where one release's errors were too narrow.
TOO_NARROW = "3c98f15"
SHORT_OF_THE_MAXIMUM = ("evidence", "two-step")
BY_EM = ("baum_welch", "held")
ERRORS = ("stderr", "covariance", "lower", "upper")


estimates, fit_command = cache(record.estimates), cache(record.fit_command)
too_narrow = pytest.mark.parametrize("release", [TOO_NARROW], indirect=True)


def still_right(release, case, recorded):
    corrected = ERRORS if case in SHORT_OF_THE_MAXIMUM and release.name == TOO_NARROW else ()
    # `fit` steps however is fastest, so the number of its steps is no result.
    free = () if recorded.get("iterations") in (0, 1) or case in BY_EM else ("iterations",)
    return [(name, values) for name, values in recorded.items() if name not in corrected + free]


def tolerance(case, name):
    if case in SHORT_OF_THE_MAXIMUM and name in ERRORS:
        return 3e-3  # the releases took these errors near the maximum, and not at it
    return 1e-6 if case == "batch" else 1e-9


def test_estimators_agree_with_the_release(release, recorded):
    today = estimates()
    for case, before in recorded("estimates").items():
        now = record.summary(today[case])
        for name, values in still_right(release, case, before):
            if values == -float("inf"):
                assert now[name] == values
            else:
                close(now[name], values, tolerance(case, name))


@pytest.mark.parametrize("case", record.FIT_COMMANDS)
def test_the_json_of_khmm_fit_agrees_with_the_release(release, recorded, case):
    now = deepcopy(fit_command(case))
    for key, before in still_right(release, case, recorded("khmm-fit")[case]):
        if key in ("version", "method", "states", "symbols", "face_values", "flags", "inputs"):
            assert now[key] == before
        elif key == "goodness_of_fit":
            assert now[key].pop("verdict") == before.pop("verdict")
            assert {name: now[key][name] for name in before} == pytest.approx(before, rel=1e-7)
        else:
            close(now[key], before, tolerance(case, key))


def check_correction(before, stderr, maximum, stderr_there):
    distance = tensor(before["transition"]) - tensor(maximum)
    assert (distance / tensor(before["stderr"])).square().mean().sqrt() > 0.3
    close(stderr, torch.hypot(tensor(stderr_there), distance), 0.03)


@too_narrow
def test_corrected_errors_add_the_distance_to_the_maximum(recorded):
    model, y = record.data()
    best, stderr = khmm.fit(y, model.sensor, pseudocount=0.5), estimates()["evidence"].stderr
    before = recorded("estimates")["evidence"]
    check_correction(before, stderr, best.transition.numpy(), best.stderr.numpy())


@too_narrow
def test_corrected_errors_in_the_json_of_khmm_fit(recorded, monkeypatch):
    stderr = fit_command("two-step")["stderr"]
    monkeypatch.setitem(record.FIT_COMMANDS, "best", ["--initial", "uniform"])
    best, before = record.fit_command("best"), recorded("khmm-fit")["two-step"]
    check_correction(before, stderr, best["transition"], best["stderr"])
