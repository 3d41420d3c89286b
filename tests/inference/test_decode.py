import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import close, hmmlearn_model, noise, path_probabilities, simulate, tensor, with_zeros

import khmm_torch as khmm

DECODERS = [khmm.filtered, khmm.smoothed, khmm.viterbi]


def marginals(y, model):
    paths, joint = path_probabilities(y, model)
    chosen = torch.nn.functional.one_hot(paths, len(model.initial)).double()
    return torch.einsum("p,pts->ts", joint / joint.sum(), chosen)


@given(y=st.lists(st.integers(-1, 3), min_size=1, max_size=6), seed=st.integers(0, 99))
def test_equals_enumeration(y, seed):
    model = khmm.random_hmm(3, 4, seed=seed, system="noisy")
    close(khmm.smoothed(y, model), marginals(y, model), 1e-12)
    so_far = [marginals(y[: t + 1], model)[-1] for t in range(len(y))]
    close(khmm.filtered(y, model), torch.stack(so_far), 1e-12)
    paths, joint = path_probabilities(y, model)
    close(joint[(paths == khmm.viterbi(y, model)).all(1)][0], joint.max(), 1e-12)


def test_long_sequences_equal_hmmlearn():
    model, y = simulate(4, 6, 3000)
    peer = hmmlearn_model(model)
    with khmm.memory_budget(1e-3):
        close(khmm.smoothed(y, model), peer.predict_proba(y[:, None].numpy()), 1e-9)
        assert khmm.viterbi(y, model).tolist() == peer.predict(y[:, None].numpy()).tolist()


def test_zeros_give_the_right_posteriors_and_gradients():
    y, weights = [0, 1, -1, 2, 1, 0], noise(6, 3)
    close(khmm.smoothed(y, with_zeros()), marginals(y, with_zeros()), 1e-12)
    slopes = [
        torch.func.grad(lambda model, f=f: (f(y, model) * weights).sum())(with_zeros())
        for f in (marginals,)
    ]
    model = khmm.HMM(*(part.requires_grad_() for part in with_zeros()))
    (khmm.smoothed(y, model) * weights).sum().backward()
    for part, expected in zip(model, slopes[0], strict=True):
        close(part.grad, expected, 1e-10)


def test_the_last_symbol_can_overturn_thousands_before_it():
    model = khmm.HMM(torch.eye(2).double(), tensor([[1, 0], [0.1, 0.9]]), tensor([0.5, 0.5]))
    y = [0] * 2000 + [1]
    close(khmm.smoothed(y, model)[:, 1], torch.ones(2001))
    assert khmm.viterbi(y, model).tolist() == [1] * 2001


@pytest.mark.parametrize("decode", DECODERS)
@pytest.mark.parametrize("pooled", [False, True])
def test_padding_is_never_decoded(decode, pooled):
    model, y = simulate(3, 3, 12)
    y, lengths = y.reshape(3, 4), [4, 0, 2]
    parts = [row[:length] for row, length in zip(y, lengths, strict=True)]
    listed, padded = (
        decode(parts, model, pooled=pooled),
        decode(y, model, lengths=lengths, pooled=pooled),
    )
    assert [len(part) for part in listed] == lengths
    for i in (0, 2):
        close(listed[i], decode(parts[i], model))
        close(padded[i, : lengths[i]], listed[i])
    filler = khmm.MISSING if decode is khmm.viterbi else 0
    assert (padded[1] == filler).all()
    assert (padded[2, 2:] == filler).all()


@pytest.mark.parametrize("decode", DECODERS)
def test_evidence_decodes_like_its_symbols(decode):
    model, y = simulate(3, 4, 40, batch=2)
    logs = torch.stack([sensor.mT[row].log() for sensor, row in zip(model.sensor, y, strict=True)])
    close(decode(khmm.Evidence(logs), model._replace(sensor=None)), decode(y, model))


@pytest.mark.parametrize("decode", DECODERS)
def test_an_impossible_step_is_named(decode):
    with pytest.raises(ValueError, match="sequence 1, step 0 is impossible"):
        decode([[0, 1], [2, 0, 0]], with_zeros())


def test_the_best_path_can_be_overturned_where_the_sum_over_paths_never_is():
    """Two states that swap freely outweigh a third together, but no single path of theirs does."""
    transition = tensor([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])
    model = khmm.HMM(transition, None, tensor([0.25, 0.25, 0.5]))
    evidence = khmm.Evidence(tensor([[0, 0, -30]] * 30 + [[0, 0, 0]] * 1500))
    assert khmm.smoothed(evidence, model)[:, 2].max() < 1e-300
    assert khmm.viterbi(evidence, model).tolist() == [2] * 1530


def test_a_state_can_be_lost_at_both_ends_and_still_be_the_truth():
    model = khmm.HMM(torch.eye(2).double(), tensor([[0.9, 0.1], [0.1, 0.9]]), tensor([0.5, 0.5]))
    y = [0] * 400 + [1] * 900 + [0] * 400
    close(khmm.smoothed(y, model)[:, 1], torch.ones(1700))
    close(khmm.filtered(y, model)[[799, 1299], 1], [0.5, 1])


@given(seed=st.integers(0, 999), spread=st.sampled_from([1, 30, 250]), sparse=st.booleans())
def test_extreme_evidence_decodes_as_in_logarithms(seed, spread, sparse):
    logs, transition = (
        spread * noise(60, 3, seed=seed).clamp(-1.4, 1.4),
        noise(3, 3, seed=seed).exp(),
    )
    transition = transition.triu() if sparse else transition
    model = khmm.HMM(transition / transition.sum(1, keepdim=True), None, tensor([0.2, 0.3, 0.5]))
    steps = model.transition.log()
    alpha, best, beta = (
        [model.initial.log() + logs[0]],
        model.initial.log() + logs[0],
        [0 * logs[0]],
    )
    for t in range(1, 60):
        alpha.append((alpha[-1][:, None] + steps).logsumexp(0) + logs[t])
        best = (best[:, None] + steps).amax(0) + logs[t]
        beta.insert(0, (steps + logs[-t] + beta[0]).logsumexp(1))
    alpha, beta, evidence = torch.stack(alpha), torch.stack(beta), khmm.Evidence(logs)
    close(khmm.filtered(evidence, model), alpha.softmax(1), 1e-9)
    close(khmm.smoothed(evidence, model), (alpha + beta).softmax(1), 1e-9)
    path = khmm.viterbi(evidence, model)
    own = (
        model.initial[path[0]].log()
        + steps[path[:-1], path[1:]].sum()
        + logs[range(60), path].sum()
    )
    close(own, best.max(), 1e-12)


def test_a_state_that_is_ruled_out_has_a_probability_of_exactly_zero():
    y = [0, 1, -1, 2, 1, 0]
    assert torch.equal(khmm.smoothed(y, with_zeros()) == 0, marginals(y, with_zeros()) == 0)
