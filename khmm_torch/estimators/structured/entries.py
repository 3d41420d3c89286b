"""Problems whose matrix has ties, covariates or rates, from those of a plain matrix."""

from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import one_hot, pad

from khmm_torch.data.covariates import centre_and_spread, covariate_labels
from khmm_torch.data.exact_entry import is_exact
from khmm_torch.data.naming import AxisLabels
from khmm_torch.data.packing import emission_table
from khmm_torch.data.schedule import Schedule, scheduled
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.estimators.maximum.calibrated import cases_of
from khmm_torch.estimators.structured.objective import StructuredLikelihood
from khmm_torch.markov.entries import Entries, Sizes
from khmm_torch.markov.linear import MISSED
from khmm_torch.markov.parameterization import Theta
from khmm_torch.runtime.devices import CPU


def with_entries(
    plain: Problem,
    values: Float[Tensor, "problems distinct"],
    places: Int[Tensor, "X X"],
    times: Any,
    covariates: Any,
    exact_entry: list[int],
) -> Problem:
    """`values` has the distinct entries, with NaN where free. With `times` they are rates."""
    base, sequences, cases = plain.parameterization, plain.objective.sequences, cases_of(plain)
    (count, distinct), states, schedule = values.shape, base.states, None
    sensor, emissions = values.new_zeros(count, states, 0), base.emissions
    if cases is not None:
        sensor = _held_sensor(cases, exact_entry)
        emissions = _as_counted(cases, sensor).to(emissions.device) if exact_entry else emissions
    if times is not None or covariates is not None:
        sequences, schedule = scheduled(
            sequences, emissions, plain.extent, times, covariates, exact_entry
        )
    centre = spread = values.new_zeros(count, 0)
    labels = covariate_labels(covariates)
    if schedule is not None and covariates is not None:
        # Rows share out their probability apart, so their ties hold at one point only: zero.
        at_zero = times is None and distinct < states**2
        schedule, centre, spread = _standardised(schedule, plain, labels, at_zero)
    slopes = _held_coefficients(values, places, times is not None).repeat(1, centre.shape[1])
    stretches = (values, slopes, base.initial(base.held)[:, 0], sensor.flatten(1))
    sizes = Sizes(*(x.shape[1] for x in stretches))
    kinds = torch.arange(len(sizes), device=CPU).repeat_interleave(torch.tensor(sizes, device=CPU))
    model = Entries(
        torch.cat(stretches, 1),
        emissions,
        _equalities(places, sizes, times is not None),
        (kinds == 1) | ((kinds == 0) & (times is not None and covariates is not None)),
        schedule,
        exact_entry,
        cases is not None,
        places,
        sizes,
        values.new_ones(count),
        centre,
        spread,
    )
    if times is None:
        _refuse_unmet_ties(model)
    pseudocount = plain.objective.pseudocount
    counts = _prior_counts(model, pseudocount, cases)
    objective = StructuredLikelihood(model, sequences, pseudocount, counts)
    return replace(plain, objective=objective, labels=plain.labels | labels)


def _standardised(
    schedule: Schedule, problem: Problem, labels: AxisLabels, at_zero: bool
) -> tuple[Schedule, Float[Tensor, "problems K"], Float[Tensor, "problems K"]]:
    if not schedule.covariates.shape[2]:
        raise ValueError("covariates has no columns: leave it out for a model without any")
    centre, spread = centre_and_spread(schedule, problem.extent, labels)
    centre, device = centre * (not at_zero), schedule.covariates.device
    values = (schedule.covariates - centre[:, None].to(device)) / spread[:, None].to(device)
    is_used = schedule.counts.any(2, keepdim=True).to(device)
    return schedule._replace(covariates=values * is_used), centre, spread


def _held_coefficients(
    values: Float[Tensor, "problems distinct"], places: Int[Tensor, "X X"], has_rates: bool
) -> Float[Tensor, "problems distinct"]:
    """Held entries have none. Nor has a row's reference: staying, or else its first free entry."""
    free = values.isnan()
    if not has_rates:
        preference = free[:, places] * (1 + torch.eye(len(places), device=CPU))
        references = places.expand_as(preference).gather(2, preference.argmax(2, keepdim=True))
        free = free.scatter(1, references[..., 0], False)
    return torch.zeros_like(values).masked_fill(free, torch.nan)


def _equalities(places: Int[Tensor, "X X"], sizes: Sizes, has_rates: bool) -> Float[Tensor, "m n"]:
    states, ones = len(places), torch.ones((), dtype=torch.float64, device=CPU)
    rows = one_hot(places, sizes.matrix).sum(1).double()[: 0 if has_rates else None]
    sensor = torch.diag(ones.expand(states)).repeat_interleave(sizes.sensor // states, 1)
    chain = pad(rows, (0, sizes.coefficients))
    return torch.block_diag(chain, ones.expand(1, states), sensor[: states * bool(sizes.sensor)])


def _prior_counts(
    model: Entries, pseudocount: float, cases: Float[Tensor, "problems X Y"] | None
) -> Theta | None:
    if cases is None and not pseudocount:
        return None
    counts = pseudocount * model.equalities.sum(0).repeat(len(model.held), 1)
    if cases is not None:
        counts[:, -model.sizes.sensor :] = cases.flatten(1)
    return counts


def _held_sensor(
    cases: Float[Tensor, "problems X Y"], exact_entry: list[int]
) -> Float[Tensor, "problems X Y"]:
    """A state of exact entry is never confused with another, unless the calibration shows it."""
    exact = is_exact(exact_entry, cases.shape[1])[:, None]
    shows_entry: Bool[Tensor, "problems 1 Y"] = ((cases > 0) & exact).any(1, keepdim=True)
    return torch.full_like(cases, torch.nan).masked_fill((exact != shows_entry) & (cases == 0), 0)


def _as_counted(
    cases: Float[Tensor, "problems X Y"], held: Float[Tensor, "problems X Y"]
) -> Float[Tensor, "problems Y+1 X"]:
    weights = (cases + 1 / cases.shape[2]) * held.isnan()
    return emission_table(weights / weights.sum(2, keepdim=True))


def _refuse_unmet_ties(model: Entries) -> None:
    shortfalls = model.shortfalls(model.project(torch.ones_like(model.held)))
    if (unmet := ~(shortfalls.abs() <= MISSED)).any():
        rows = ", ".join(map(str, unmet.any(0).nonzero()[:, 0].tolist()))
        raise ValueError(
            f"no matrix has these ties and held entries, since row {rows} could not sum to one: "
            "untie or free an entry there"
        )
