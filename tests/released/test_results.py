"""Results that were right stay as they were, up to rounding."""

import pytest
from reference import close
from released import record


def test_estimators_agree_with_the_release(recorded):
    today = record.estimates()
    for case, before in recorded("estimates").items():
        now = record.summary(today[case])
        for name, values in before.items():
            if values == -float("inf"):
                assert now[name] == values
            else:
                close(now[name], values, 1e-6 if case == "batch" else 1e-9)


@pytest.mark.parametrize("case", record.FIT_COMMANDS)
def test_the_json_of_khmm_fit_agrees_with_the_release(recorded, case):
    now = record.fit_command(case)
    for key, before in recorded("khmm-fit")[case].items():
        if key in ("version", "method", "states", "symbols", "flags", "inputs"):
            assert now[key] == before
        elif key == "goodness_of_fit":
            assert now[key].pop("verdict") == before.pop("verdict")
            assert {name: now[key][name] for name in before} == pytest.approx(before, rel=1e-7)
        else:
            close(now[key], before, 1e-9)
