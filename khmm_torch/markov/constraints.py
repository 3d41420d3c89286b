"""From what an estimator is told to hold and to tie, to the parameterization of its panel."""

from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from khmm_torch.data.arguments import first_place, normalised, probabilities
from khmm_torch.data.coefficients import checked_known_coefficients, held_initial_logits
from khmm_torch.data.known import checked_known
from khmm_torch.data.panel import Panel
from khmm_torch.data.ties import checked_known_rates, checked_ties, held_together
from khmm_torch.markov.entries import Distinct, Entries, Rates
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


def transition_matrix(panel: Panel, known_coefficients: Any = None) -> Stochastic | Entries:
    """The same, with any ties and covariates."""
    if "tied" not in panel.chain and panel.schedule is None and known_coefficients is None:
        return free_matrix(panel)
    places = checked_ties(panel.chain.get("tied"), panel.states, has_rates=False)
    values = held_together(held_transitions(panel), places)
    for _ in range(panel.states):  # a tie may fill a row, whose zeros other ties pass on
        values = held_together(checked_known(values[:, places], panel.states), places)
    model = _with_effects(Entries, panel, values, places, known_coefficients)
    shortfalls = model.shortfalls(model.project(torch.ones_like(model.held)))
    if (unmet := ~(shortfalls.abs() <= MISSED)).any():
        rows = ", ".join(map(str, unmet.any(0).nonzero()[:, 0].tolist()))
        raise ValueError(
            f"no matrix has these ties and held entries, since row {rows} could not sum to one: "
            "untie or free an entry there"
        )
    return model


def rate_matrix(panel: Panel, known_coefficients: Any = None) -> Entries:
    held = checked_known_rates(panel.chain.get("known"), panel.states, panel.exact_entry)
    places = checked_ties(panel.chain.get("tied"), panel.states, has_rates=True)
    values = held_together(flat(held, panel.batch, 2), places)
    return _with_effects(Rates, panel, values, places, known_coefficients)


def _with_effects(
    kind: type[Entries], panel: Panel, values: Distinct, places: Int[Tensor, "X X"], known: Any
) -> Entries:
    """What is said of the coefficients of a move that is never made is ignored."""
    held = checked_known_coefficients(known, panel)
    held = held.masked_fill((values == 0)[:, None, places], 0)
    slopes = held_together(held, places, "known_coefficients")
    if slopes.shape[1]:
        has_effect = kind.have_effects(values, places)[:, None]
        if (wrong := ((slopes.abs() > 0) & ~has_effect)[..., places]).any():
            raise ValueError(
                f"known_coefficients{list(first_place(wrong)[1:])} must be 0 or NaN: nothing acts "
                "on an entry that known holds, nor on the one that a row's odds are against"
            )
        slopes = slopes.where(has_effect, 0)
    if panel.design.initial_covariates:
        return kind.of(panel, values, places, slopes, held_initial_logits(panel))
    return kind.of(panel, values, places, slopes, _held_initial(panel)[:, None])


def _held_initial(panel: Panel) -> Float[Tensor, "problems X"]:
    """Unless it is given, it is free where there are several sequences, and else uniform."""
    if "initial" not in panel.chain:
        value = torch.nan if panel.sequences.starts.shape[1] > 1 else 1 / panel.states
        return torch.full((len(panel), panel.states), value, dtype=torch.float64, device=CPU)
    initial = probabilities(panel.chain["initial"], "initial", 1, CPU, panel.states)
    return flat(normalised(initial), panel.batch, 1)
