"""Cutting a long table of matrices into shards changes no result."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import NAN, close, noise, slow
from visits import (
    INITIAL,
    KNOWN,
    SENSOR,
    visited,
)

import khmm_torch as khmm
from khmm_torch.data import scheduling

one_backend = pytest.mark.one_backend
ON_ONE_MOVE = [[0, NAN, 0], [0, 0, 0], [0, 0, 0]]
PANEL = {"cuts": [2.5], "initial_covariates": True, "known_coefficients": [ON_ONE_MOVE] * 2}


@one_backend
@pytest.mark.parametrize(
    "kind", ["rates", slow("covariates"), slow("logit"), "evidence", slow("panel")]
)
def test_a_table_in_shards_gives_the_fit_of_the_whole(kind, monkeypatch):
    y, times = (x.reshape(2, 150, 5) for x in visited(300))
    # The first sequences are empty in one problem, and so is a whole shard.
    lengths = (5 - torch.arange(300).reshape(2, 150) % 3) * (torch.arange(300) >= 45).reshape(2, -1)
    covariates = noise(2, 150, 5, 1) if kind in ("covariates", "logit", "panel") else None
    options = {"pooled": True, "lengths": lengths, "covariates": covariates, "clustered": True}

    def results():
        sensor = SENSOR.clone().requires_grad_()
        if kind == "logit":
            known = KNOWN.where(torch.eye(3) == 0, NAN)
            estimate = khmm.fit(y, sensor, INITIAL, known=known, **options)
        else:
            logs = sensor.clamp(min=1e-9).log().where(sensor > 0, -torch.inf).mT[y]
            data = (khmm.Evidence(logs), times, None) if kind == "evidence" else (y, times, sensor)
            design = PANEL if kind == "panel" else {"initial": INITIAL}
            estimate = khmm.fit_rates(*data, known=KNOWN, exact_entry=[2], **design, **options)
        (slope,) = torch.autograd.grad(estimate.model[0][:, 0, 1].sum(), sensor)
        return estimate.model[0], estimate.stderr, estimate.log_likelihood, estimate.status, slope

    with warnings.catch_warnings(action="ignore", category=khmm.EstimateWarning):
        expected, found = results(), []

        def in_four(lengths, matrices, floats, device):
            found.append(matrices)
            return [slice(0, 40), slice(40, 41), slice(41, 100), slice(100, 150)]

        monkeypatch.setattr(scheduling, "_runs", in_four)
        for actual, wanted in zip(results(), expected, strict=True):
            close(actual.detach(), wanted.detach(), 1e-5)
    assert found


@one_backend
@given(st.lists(st.integers(0, 9), min_size=1, max_size=40), st.integers(1, 8))
def test_shards_hold_every_sequence_once_and_about_equal_steps(lengths, count):
    moves = np.clip(np.array(lengths) - 1, 0, None)
    with khmm.memory_budget(16e-6):  # blocks of 1,000 numbers
        runs = scheduling._runs(torch.tensor([lengths]), 999, 990 * count, torch.device("cpu"))
    members = [i for run in runs for i in range(len(lengths))[run]]
    assert members == (list(range(len(lengths))) if moves.any() else [])
    assert all(moves[run].sum() <= moves.sum() / count + 8 for run in runs)
