from argparse import Namespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import NAN

import khmm_torch as khmm
from khmm_torch.cli.answer import answer
from khmm_torch.cli.fitting import Fit, Fits
from khmm_torch.cli.text import as_text
from khmm_torch.io.sensor import Sensor
from khmm_torch.results.goodness import GoodnessOfFit
from khmm_torch.runtime.text import distribution, figures

pytestmark = pytest.mark.one_backend


@pytest.fixture(scope="module")
def rare():
    """Four of 200,000 steps leave state 0, so the rate is 2e-5 with an error of 1e-5."""
    return khmm.fit(([0] * 50_000 + [1]) * 4 + [0], np.eye(2))


@given(st.floats(-11, -1), st.floats(-11, -1), st.booleans())
def test_the_digits_show_the_error(size, error, near_one):
    probability, error = abs(near_one - 10**size), 10**error
    shown, shown_error = map(float, figures(probability, error, error))
    assert abs(shown - probability) <= error
    assert 0.5 * error <= shown_error <= 2 * error


@pytest.mark.parametrize(
    ("probability", "error", "expected"),
    [
        (0.25, 0.0123, "0.2500 0.0123"),
        (0.25, 0.00007, "0.2500 0.0001"),
        (1e-11, 0.002, "0.0000 0.0020"),
        (0.25, NAN, "0.2500 nan"),
        (0.7, 1e-17, "0.7000 0.0000"),
        (0, 0, "0.0000 0.0000"),
        (1, 0, "1.0000 0.0000"),
        (0, 3e-6, "0.0000000 0.0000030"),
        (2e-5, 0, "0.000020 0.000000"),
        (1 - 2e-5, 0, "0.999980 0.000000"),
        (1e-20, 0, "1.0e-20 0.0000"),
    ],
)
def test_ordinary_and_held_entries_stay_short(probability, error, expected):
    assert figures(probability, error, error) == expected.split()


def test_rounding_is_not_a_small_share():
    assert distribution([1e-17, 1 - 1e-16, 0.5]) == ["0.0000", "1.0000", "0.5000"]


def test_print_and_plot_show_small_rates(rare):
    lines = [line.split() for line in str(rare).splitlines()]
    assert [float(x) for x in lines[2][1::3]] == [0.99998, 2e-5]
    assert [float(x) for x in lines[2][3::3]] == [1e-5, 1e-5]
    assert lines[4] == ["stationary", "0.999980", "0.000020"]
    cell = rare.plot().axes[0].texts[1].get_text()
    assert [float(x) for x in cell.split("±")] == [2e-5, 1e-5]


def test_the_command_shows_small_rates(rare):
    sensor = Sensor(np.eye(2), ["a", "b"], ["a", "b"], [])
    options = Namespace(level=0.95, time_in_state=None)
    text = as_text(
        answer(Fits(Fit(rare, np.eye(2), GoodnessOfFit(*torch.ones(3)))), sensor, options, {})
    )
    lines = [line.split() for line in text.splitlines()]
    assert ["a", "0.999980", "0.000020"] in lines
    assert ["[0.999960,", "1.000000]", "[0.000000,", "0.000040]"] in lines
    assert ["stationary", "0.999980", "0.000020"] in lines
