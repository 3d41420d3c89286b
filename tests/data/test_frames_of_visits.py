"""What is said of a frame of visits is in its own terms."""

import numpy as np
import pandas as pd
import pytest
from reference import close
from visits import KNOWN, SENSOR, visited

import khmm_torch as khmm

pytestmark = pytest.mark.one_backend
Y, TIMES = (x.numpy().ravel() for x in visited())
PATIENT = np.repeat(range(1001, 1151), 5)
VISITS = pd.DataFrame({"patient": PATIENT, "years": TIMES, "state": Y + 1, "sex": PATIENT % 2})
LABELLED = pd.DataFrame(SENSOR.numpy(), [1, 2, 3], [1, 2, 3])


def fit(visits=VISITS, times="years", **options):
    return khmm.fit_rates(visits, times, LABELLED, pooled=True, known=KNOWN, **options)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"state": np.where(np.arange(750) == 10, 3, 1)}, {}, r"2 \(named 1003\), step 1"),
        ({"n": np.where(PATIENT == 1007, -1, 1)}, {"weights": "n"}, r"1007\): the weight -1"),
        ({"male": 1 - VISITS.sex}, {"covariates": ["sex", "male"]}, "'sex', 'male' are collinear"),
        ({"years": (60 * TIMES + 1.7e9).astype("f4")}, {}, "spoils their gaps"),
    ],
)
def test_faults_are_named(columns, options, message):
    with pytest.raises(ValueError, match=message):
        fit(VISITS.assign(**columns), **options)


def test_one_time_that_goes_backwards_warns_and_any_other_order_does_not():
    mistyped = VISITS.copy()
    mistyped.loc[8, "years"], mistyped.loc[5:9, "state"] = TIMES[5] + 0.01, 1
    with pytest.warns(khmm.EstimateWarning, match=r"row 8 .*named 1002.* goes backwards"):
        fit(mistyped)
    for rows in (VISITS[::-1], VISITS.sample(frac=1, random_state=0)):
        close(fit(rows).rates, fit().rates, 1e-6)


def test_times_may_stand_beside_the_rows_and_the_first_state_be_a_number():
    rest = VISITS.drop(columns="years").assign(age=50)
    close(fit(rest, TIMES, initial=1).rates, fit(initial=[1, 0, 0]).rates)


def test_simulation_takes_covariates_by_name():
    model = fit(VISITS.assign(sex=np.where(VISITS.sex, "m", "f")), covariates=["sex"]).model
    times = np.tile([0.0, 1], (500, 1))
    by_name, by_code = (
        khmm.sample_visits(model, times, covariates=x, seed=0)[0] for x in ({"sex": "m"}, [[1]])
    )
    assert by_name.equal(by_code)
