"""From an estimator's `known`, `tied` and `initial` to the parameterization of its panel."""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from khmm_torch.data.arguments import normalised, probabilities
from khmm_torch.data.known import checked_known
from khmm_torch.data.panel import Panel
from khmm_torch.data.ties import checked_known_rates, checked_ties, held_together
from khmm_torch.markov.entries import Entries, Rates
from khmm_torch.markov.linear import MISSED
from khmm_torch.markov.parameterization import Matrices
from khmm_torch.markov.stochastic import Stochastic
from khmm_torch.markov.unknown_sensor import CountedSensor
from khmm_torch.runtime.batches import flat
from khmm_torch.runtime.devices import CPU


def held_transitions(panel: Panel) -> Matrices:
    """NaN where an entry is free."""
    held, shape = checked_known(panel.chain.get("known"), panel.states), panel.matrix_shape
    return held.expand(*panel.batch, *shape).reshape(len(panel), -1, panel.states)


def free_matrix(panel: Panel) -> Stochastic:
    """Any transition matrices with the held entries, and a calibration's sensor beside it."""
    held = torch.cat([held_transitions(panel).flatten(1), _held_initial(panel)], 1)
    if panel.cases is not None:
        held = pad(held, (0, panel.cases[0].numel()), value=torch.nan)
    kind = Stochastic if panel.cases is None else CountedSensor
    return kind(held, panel.emissions, matrices=panel.controls or 1)


def transition_matrix(panel: Panel) -> Stochastic | Entries:
    """The same, with any ties and covariates."""
    if "tied" not in panel.chain and panel.schedule is None:
        return free_matrix(panel)
    places = checked_ties(panel.chain.get("tied"), panel.states, has_rates=False)
    values = held_together(held_transitions(panel), places)
    for _ in range(panel.states):  # a tie may fill a row, whose zeros other ties pass on
        values = held_together(checked_known(values[:, places], panel.states), places)
    model = Entries.of(panel, values, places, _held_initial(panel))
    shortfalls = model.shortfalls(model.project(torch.ones_like(model.held)))
    if (unmet := ~(shortfalls.abs() <= MISSED)).any():
        rows = ", ".join(map(str, unmet.any(0).nonzero()[:, 0].tolist()))
        raise ValueError(
            f"no matrix has these ties and held entries, since row {rows} could not sum to one: "
            "untie or free an entry there"
        )
    return model


def rate_matrix(panel: Panel) -> Rates:
    held = checked_known_rates(panel.chain.get("known"), panel.states, panel.exact_entry)
    places = checked_ties(panel.chain.get("tied"), panel.states, has_rates=True)
    values = held_together(flat(held, panel.batch, 2), places)
    return Rates.of(panel, values, places, _held_initial(panel))


def _held_initial(panel: Panel) -> Float[Tensor, "problems X"]:
    """Unless it is given, it is free where there are several sequences, and else uniform."""
    if "initial" not in panel.chain:
        value = torch.nan if panel.sequences.starts.shape[1] > 1 else 1 / panel.states
        return torch.full((len(panel), panel.states), value, dtype=torch.float64, device=CPU)
    initial = probabilities(panel.chain["initial"], "initial", 1, CPU, panel.states)
    return flat(normalised(initial), panel.batch, 1)
