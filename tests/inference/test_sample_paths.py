import numpy as np
import pytest
import torch
from reference import close, noise, path_probabilities, tensor, with_zeros
from scipy.stats import chisquare
from visits import ILLNESS, path_weights

import khmm_torch as khmm


def assert_drawn_from(paths, every, weights):
    """`every` lists all paths in lexicographic order."""
    places = (paths * 3 ** torch.arange(paths.shape[1]).flip(0)).sum(1)
    counts, expected = places.bincount(minlength=len(every)), len(paths) * weights / weights.sum()
    assert not counts[expected == 0].any()
    common = expected > 5
    cells = [torch.cat([x[common], x[~common].sum()[None]]).double() for x in (counts, expected)]
    seen, due = (x[cells[1] > 0] for x in cells)
    assert len(due) == 1 or chisquare(seen, due).pvalue > 1e-3


@pytest.mark.triton_too
@pytest.mark.parametrize("model", [khmm.random_hmm(3, 3, seed=0, system="noisy"), with_zeros()])
def test_whole_paths_come_as_often_as_enumeration_says(model):
    ys = [[0, 1, khmm.MISSING, 2, 0], [1], [0, 1, 2]]
    for y, paths in zip(ys, khmm.sample_paths(ys, model, 20_000, seed=0), strict=True):
        assert_drawn_from(paths, *path_probabilities(y, model))


def test_so_they_do_with_controls():
    matrices, controls, y = noise(2, 3, 3).softmax(2), [1, 0, 0, 1], [0, 2, 1, 1]
    model = khmm.random_hmm(3, 3, seed=0, system="noisy")
    every, weights = path_probabilities(y, model._replace(transition=torch.ones(3, 3)))
    weights *= matrices[controls[:-1], every[:, :-1], every[:, 1:]].prod(1)
    model = model._replace(transition=matrices)
    assert_drawn_from(
        khmm.sample_paths(y, model, 20_000, seed=0, controls=controls), every, weights
    )


def test_so_they_do_with_rates_and_an_exact_entry():
    y, times = [0, 1, 0, 2], [0, 0.5, 2, 2.3]
    weights = path_weights(y, times, ILLNESS)
    paths = khmm.sample_paths(y, ILLNESS, 20_000, seed=0, times=times)
    assert_drawn_from(paths, list(weights), tensor(list(weights.values())))


def test_states_whose_filter_underflows_are_drawn_in_the_right_proportion():
    chain = [[1, 0, 0], [0, 0.5, 0.5], [0, 0.5, 0.5]]
    logs = tensor([[0, -500, -501]] * 3 + [[-np.inf, 0, 0]])
    paths = khmm.sample_paths(khmm.Evidence(logs), khmm.HMM(chain, None, [1 / 3] * 3), 9000, seed=0)
    assert paths.all()
    close((paths == 1).double().mean(0), [1 / (1 + np.exp(-1))] * 3 + [0.5], 0, 0.02)


def test_a_seed_gives_the_same_paths_on_every_backend_and_under_any_budget(monkeypatch):
    model = khmm.random_hmm(3, 3, batch=2, seed=0, system="noisy")
    y, lengths, before = khmm.sample(model, 40, seed=0), [40, 25], torch.get_rng_state()
    paths = khmm.sample_paths(y, model, 7, seed=1, lengths=lengths)
    assert paths.shape == (7, 2, 40)
    assert (paths[:, 1, 25:] == khmm.MISSING).all()
    assert not torch.equal(paths, khmm.sample_paths(y, model, 7, lengths=lengths))
    monkeypatch.setattr("khmm_torch.runtime.compiled.has_kernels", lambda device: False)
    with khmm.memory_budget(1e-5):
        assert torch.equal(khmm.sample_paths(y, model, 3, seed=1, lengths=lengths), paths[:3])
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.one_backend
@pytest.mark.parametrize(
    ("y", "count", "message"),
    [([2, 0], 1, "step 0 is impossible"), ([0], 0, "count must be"), ([0], 1e13, "lower count")],
)
def test_bad_input_names_its_cause(y, count, message):
    with pytest.raises(ValueError, match=message):
        khmm.sample_paths(y, with_zeros(), count)
