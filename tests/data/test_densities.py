import pytest
import torch
from reference import close, noise, simulate

import khmm_torch as khmm

pytestmark = pytest.mark.one_backend
MODEL, Y = simulate(3, 3, 1000)
CHAIN, SHARES = MODEL._replace(sensor=None), MODEL.sensor.mT[Y]


def gaussian(width, apart):
    """The log-densities of levels that lie `apart` widths from each other."""
    levels = torch.arange(3).double() * apart * width
    signal = levels[Y] + width * noise(len(Y))
    return torch.distributions.Normal(levels, width).log_prob(signal[:, None])


def value(logs, **options):
    return khmm.log_likelihood(khmm.Evidence(logs), CHAIN, **options)


PLAIN = {
    "probabilities": SHARES,
    "percentages": 100 * SHARES / SHARES.sum(1, keepdim=True),
    "softmax": noise(1000, 3).softmax(1).bfloat16(),
    "one-hot": torch.eye(3)[Y].long(),
    "densities": gaussian(0.1, 1).exp(),
    "close densities": gaussian(0.1, 0.3).exp(),
    "densities that underflow": gaussian(0.05, 10).float().exp(),
    "three steps": SHARES[:3],
    "with gaps": SHARES * (Y > 0)[:, None],
}
LOGS = {
    "log-probabilities": SHARES.log(),
    "logits": 3 * noise(1000, 3),
    "small logits": noise(1000, 3) / 10,
    "narrow": gaussian(0.2, 1),
    "all positive": gaussian(1e-6, 1),
    "shifted": SHARES.log() + 10,
    "shifted by step": SHARES.log() + 5 + 30 * noise(1000, 1).abs(),
    "from zero": gaussian(1, 1) - gaussian(1, 1).amin(1, keepdim=True),
    "clipped": (1 + noise(1000, 3)).relu(),
    "ratios": SHARES.log() - SHARES.log()[:, :1],
    "unseen": torch.zeros(1000, 3),
    "flat": torch.ones(1000, 3),
}


@pytest.mark.parametrize("kind", PLAIN)
def test_evidence_without_the_logarithm_warns(kind):
    with pytest.warns(khmm.EstimateWarning, match="pass their logarithm"):
        value(PLAIN[kind])


@pytest.mark.parametrize("kind", LOGS)
def test_logarithms_are_read_in_silence(kind):
    peaks = (logs := LOGS[kind].double()).amax(1, keepdim=True)
    close(value(logs), value(logs - peaks) + peaks.sum(), 1e-8)
    assert value(logs.reshape(200, 5, 3)).isfinite().all()


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("kind", ["probabilities", "densities"])
def test_one_sequence_among_many_is_noticed(kind, pooled):
    parts = [SHARES.log()[:200], PLAIN[kind][:200], LOGS["logits"][:200]]
    for logs in (torch.stack(parts), [parts[0][:70], *parts[1:]]):
        with pytest.warns(khmm.EstimateWarning, match="in 1 of 3 sequences"):
            value(logs, pooled=pooled)


def test_the_check_runs_under_transforms():
    slopes = torch.vmap(torch.func.grad(value))
    logs = SHARES.log().reshape(2, 500, 3)
    close(slopes(logs), khmm.smoothed(khmm.Evidence(logs), CHAIN))
    with pytest.warns(khmm.EstimateWarning, match="in 1 of 2 sequences"):
        slopes(torch.stack([logs[0], logs[1].exp()]))
