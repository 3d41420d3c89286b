"""Random problems as a backend takes them."""

import numpy as np
import torch
from reference import tensor

from khmm_torch.data.sequences import Sequences
from khmm_torch.markov.parameters import Parameters

SYMBOLS = 3


def problem(states, matrices, lengths, seed=0, zeros=False, run=1):
    """Two problems with gaps and weights of either sign, whose picks change every `run` steps."""
    generator, total = np.random.default_rng(seed), 2 * sum(lengths)
    rows = generator.random((2, matrices * states + 1, states)) + 0.05
    emissions = generator.random((2, SYMBOLS + 1, states)) + 0.05
    emissions[:, 0] = 1
    if zeros:  # the first state stays open, so that the data is possible
        rows[..., 1:] *= generator.random(rows[..., 1:].shape) < 0.5
        emissions[:, 1:, 1:] *= generator.random(emissions[:, 1:, 1:].shape) < 0.5
    codes = torch.from_numpy(generator.integers(-1, SYMBOLS, total).astype(np.int8))
    picks = torch.from_numpy(generator.integers(0, matrices, total).repeat(run)[:total])
    sizes = torch.tensor(lengths * 2)
    weights = tensor(generator.choice([1, 2.5, -1], len(sizes)))
    layout = (x.reshape(2, -1) for x in (sizes.cumsum(0) - sizes, sizes, weights))
    parameters = Parameters(tensor(rows / rows.sum(2, keepdims=True)), tensor(emissions))
    return parameters, Sequences(codes, *layout, picks if matrices > 1 else None)
