"""Results that were right stay as they were, up to rounding."""

import pytest
import torch
from reference import close, tensor
from released import record

import khmm_torch as khmm

# These single steps end away from the maximum, where the recorded errors were too narrow.
SHORT_OF_THE_MAXIMUM = ("evidence", "two-step")
BY_EM = ("baum_welch", "held")
ERRORS = ("stderr", "covariance", "lower", "upper")


def still_right(case, recorded):
    corrected = ERRORS if case in SHORT_OF_THE_MAXIMUM else ()
    # `fit` steps however is fastest, so the number of its steps is no result.
    free = () if recorded.get("iterations") in (0, 1) or case in BY_EM else ("iterations",)
    return [(name, values) for name, values in recorded.items() if name not in corrected + free]


def test_estimators_agree_with_the_release(recorded):
    today = record.estimates()
    for case, before in recorded("estimates").items():
        now = record.summary(today[case])
        for name, values in still_right(case, before):
            if values == -float("inf"):
                assert now[name] == values
            else:
                close(now[name], values, 1e-6 if case == "batch" else 1e-9)


@pytest.mark.parametrize("case", record.FIT_COMMANDS)
def test_the_json_of_khmm_fit_agrees_with_the_release(recorded, case):
    now = record.fit_command(case)
    for key, before in still_right(case, recorded("khmm-fit")[case]):
        if key in ("version", "method", "states", "symbols", "flags", "inputs"):
            assert now[key] == before
        elif key == "goodness_of_fit":
            assert now[key].pop("verdict") == before.pop("verdict")
            assert {name: now[key][name] for name in before} == pytest.approx(before, rel=1e-7)
        else:
            close(now[key], before, 1e-9)


def check_correction(before, stderr, maximum, stderr_there):
    distance = tensor(before["transition"]) - tensor(maximum)
    assert (distance / tensor(before["stderr"])).square().mean().sqrt() > 0.3
    close(stderr, torch.hypot(tensor(stderr_there), distance), 0.03)


def test_corrected_errors_add_the_distance_to_the_maximum(recorded):
    model, y = record.data()
    best, stderr = khmm.fit(y, model.sensor, pseudocount=0.5), record.estimates()["evidence"].stderr
    before = recorded("estimates")["evidence"]
    check_correction(before, stderr, best.transition.numpy(), best.stderr.numpy())


def test_corrected_errors_in_the_json_of_khmm_fit(recorded, monkeypatch):
    stderr = record.fit_command("two-step")["stderr"]
    monkeypatch.setitem(record.FIT_COMMANDS, "best", ["--initial", "uniform"])
    best, before = record.fit_command("best"), recorded("khmm-fit")["two-step"]
    check_correction(before, stderr, best["transition"], best["stderr"])
