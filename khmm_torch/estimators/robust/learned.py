"""One problem with labelled sequences: its estimate and its flags."""

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch.nn.functional import pad

from khmm_torch.data.arguments import has_full_rank, normalised
from khmm_torch.data.calibration import FEW_CASES
from khmm_torch.data.labelled import Labelled
from khmm_torch.estimators.core.problem import Problem
from khmm_torch.estimators.robust.chain import Chain
from khmm_torch.estimators.robust.corrected import Corrected, corrected
from khmm_torch.estimators.robust.features import spread_of_scores
from khmm_torch.estimators.robust.independent import toward_likelihood
from khmm_torch.estimators.robust.outcome import Outcome, normal_errors
from khmm_torch.estimators.robust.spread import of_unknown_rows
from khmm_torch.estimators.robust.validation import cross_validated
from khmm_torch.inference.mixture import occupancy
from khmm_torch.optimize.solution import Solution
from khmm_torch.results.alternatives import Alternatives
from khmm_torch.results.uncertainty import NEARLY_UNKNOWN, Errors
from khmm_torch.runtime.devices import CPU
from khmm_torch.status import Status

_FEW_SEQUENCES = 4  # fewer cannot show how the sensor differs between them
_OTHER_SCALE = 2  # scores that are so many times as sure as the labelled ones are of another kind
# A state is mostly false alarms if its share, over that when labelled, is below both of these.
_RARER_BY_SYMBOLS, _RARER_BY_MODEL = 0.2, 0.3


def learned(
    problem: Problem, labelled: Labelled, observed: Labelled, checks: dict[bytes, Alternatives]
) -> Outcome:
    """`checks` keeps those on this labelled data by their held entries, for other problems."""
    model, cases = problem.model, problem.panel.cases[0].numpy()
    found = corrected(labelled, observed, cases.shape, model)
    matrix, weight, covariance = toward_likelihood(found, labelled, observed, cases, model)
    chain, visits_then = Chain.like(matrix, model), labelled.transitions(len(matrix)).sum(1)
    is_guess = visits_then == 0  # so the row has no evidence, whatever the outputs seem to show
    visits = pad(torch.from_numpy(found.visits * ~is_guess), (0, 1)).repeat_interleave(len(matrix))
    theta = model.of(torch.from_numpy(matrix)[None], problem.first_states)
    flags = _status(problem, labelled, found, visits_then, chain.moves.sum(1) > 0)
    flags |= found.status * (weight < 1 / 2)  # otherwise it rests on a maximum without flags
    errors_left = (1 - weight) * np.sqrt(found.spread.variances[~is_guess])
    flags |= Status.UNIDENTIFIED * bool((errors_left > NEARLY_UNKNOWN).any())
    flags |= Status.CALIBRATION_MISMATCH * _differ_in_scale(labelled, observed)
    passes, status = (torch.tensor([int(x)], device=CPU) for x in (found.passes, flags))

    def errors() -> Errors:
        return normal_errors(covariance() + of_unknown_rows(is_guess, chain).covariance)

    def alternatives() -> Alternatives:
        if (key := model.held.numpy(force=True).tobytes()) not in checks:
            checks[key] = cross_validated(labelled, cases.shape, model)
        return checks[key]

    solution = Solution(theta, theta.new_full((1,), torch.nan), visits[None], passes, status)
    return Outcome(solution, errors, alternatives)


def _differ_in_scale(labelled: Labelled, observed: Labelled) -> bool:
    if labelled.scores is None:
        return False
    least, most = sorted(map(spread_of_scores, (labelled, observed)))
    return most > _OTHER_SCALE * least


def _status(
    problem: Problem,
    labelled: Labelled,
    found: Corrected,
    visits_then: Float[np.ndarray, " X"],
    is_asked: Bool[np.ndarray, " X"],
) -> Status:
    panel, cases = problem.panel, problem.panel.cases[0]
    # Single symbols give the states' shares whatever their errors' order in time.
    seen = panel.word_counts(1, cases.shape[1]).to(CPU)
    shares, before = occupancy(panel.sensor.mT, seen)[0].numpy(), visits_then / visits_then.sum()
    is_rarer = shares < _RARER_BY_SYMBOLS * before
    is_rarer &= found.visits < _RARER_BY_MODEL * before * found.visits.sum()
    is_few = len(labelled.lengths) < _FEW_SEQUENCES or (is_asked & (visits_then < FEW_CASES)).any()
    conditions = {
        Status.RANK_DEFICIENT_SENSOR: not has_full_rank(normalised(cases[cases.any(1)])[None]),
        Status.FEW_LABELS: is_few,
        Status.WEAKLY_IDENTIFIED: (is_asked & is_rarer).any(),
    }
    return Status(sum(flag for flag, is_met in conditions.items() if is_met))
