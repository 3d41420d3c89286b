"""Trying the kernels against the tensor backend, before they see real data."""

import numpy as np
import torch

from khmm_torch.data.sequences import Sequences
from khmm_torch.inference.backends import tensor
from khmm_torch.inference.backends.totals import add_up
from khmm_torch.inference.backends.triton.planning import planned
from khmm_torch.markov.parameters import Order, Parameters
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import on_host
from khmm_torch.runtime.gpu import MismatchError

_LENGTHS = ((6, 1), (2, 4))  # of two problems' sequences: in three chunks, in two, and uncut
_WEIGHTS = ((1.5, 1.0), (-1.0, 2.0))
_MOST_STEPS, _SYMBOLS = 2, 3
_TOLERANCE = 1e-11  # far above rounding, and far below a constant that was cut to single precision


def check_kernels(
    device: torch.device,
    states: int,
    code_type: torch.dtype,
    pick_type: torch.dtype | None,
    order: Order,
    with_emissions: bool,
) -> None:
    """The arguments are all that the kernels of a pass are compiled for."""
    from khmm_torch.inference.backends.triton.driver import summed

    parameters, sequences = tiny_input(states, code_type, pick_type)
    pieces = tensor.pieces(parameters, sequences, order, with_emissions)
    expected = add_up(pieces, parameters, order, with_emissions)
    parameters, sequences = each(lambda x: x.to(device), parameters), sequences.to(device)
    whole = summed(parameters, sequences, planned(sequences, _MOST_STEPS), order, with_emissions)
    actual = on_host(*add_up(iter([whole]), parameters, order, with_emissions))
    for name, found, wanted in zip(expected._fields, actual, expected, strict=True):
        if wanted is not None:
            # Row 0 of the emissions serves missing steps, and has no score.
            error = (found - wanted)[:, 1:] if name == "emission_score" else found - wanted
            if not (share := float(error.abs().max() / wanted.abs().max())) < _TOLERANCE:
                what = name.replace("_", " ")
                raise MismatchError(
                    f"the {what} for {states} states is off by {share:.1g} of itself"
                )


def tiny_input(
    states: int, code_type: torch.dtype, pick_type: torch.dtype | None
) -> tuple[Parameters, Sequences]:
    generator, lengths = np.random.default_rng(0), np.array(_LENGTHS)
    matrices, time = 1 if pick_type is None else 2, np.arange(lengths.sum())
    rows = generator.random((len(lengths), matrices * states + 1, states))
    emissions = generator.random((len(lengths), _SYMBOLS + 1, states))
    emissions[:, 0] = 1
    starts = lengths.cumsum().reshape(lengths.shape) - lengths
    layout = map(torch.from_numpy, (starts, lengths, np.array(_WEIGHTS)))
    codes = torch.from_numpy((time + 1) % (_SYMBOLS + 1) - 1).to(code_type)
    picks = None if pick_type is None else torch.from_numpy(time % _SYMBOLS % 2).to(pick_type)
    parameters = Parameters(torch.from_numpy(rows), torch.from_numpy(emissions))
    return parameters, Sequences._make([codes, *layout, picks])
