"""The likelihood of a chain and its sensor together."""

from dataclasses import dataclass, replace
from typing import Self

from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from khmm_torch.estimators.common.likelihood import Likelihood, one_entry_moved
from khmm_torch.estimators.common.problem import Problem
from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Derivatives, Order, Parameters
from khmm_torch.markov.unknown_sensor import UnknownSensor
from khmm_torch.runtime.batches import Index
from khmm_torch.runtime.memory import blocks

_DIFFERENCE_STEP = 1e-5  # in standard errors: the Hessian is then right to about 1e-5
_DENSE_ENTRIES = 64  # of the sensor. Each costs the Hessian a pass, so more go without one.


@dataclass(frozen=True)
class JointLikelihood(Likelihood[UnknownSensor]):
    """Plus the log-likelihood of the `cases` that labelled data has of each entry of θ."""

    cases: Theta

    @property
    def prior_counts(self) -> Theta:
        counts = self.cases.clone()
        counts[:, : self.parameterization.chain_entries] += self.pseudocount
        return counts

    @property
    def has_cheap_hessian(self) -> bool:
        entries = self.cases.shape[1] - self.parameterization.chain_entries
        return super().has_cheap_hessian and entries <= _DENSE_ENTRIES

    def take(self, problems: Index) -> Self:
        return replace(super().take(problems), cases=self.cases[problems])

    def pass_over(self, parameters: Parameters, order: Order, with_emissions: bool) -> Derivatives:
        return super().pass_over(parameters, order, order >= Order.SCORE)

    def likelihood(self, theta: Theta, order: Order, with_emissions: bool = False) -> Derivatives:
        """The Hessian's rows for the sensor are differences of the score, upward from any zero."""
        here, first = super().likelihood(theta, order), self.parameterization.chain_entries
        if order < Order.HESSIAN:
            return here
        steps = _DIFFERENCE_STEP / here.fisher_diagonal.clamp(min=1).sqrt()
        steps[:, :first] = 0
        problem, entry, points = one_entry_moved(theta, steps)
        for part in blocks(len(points), self.floats_each):
            own, place = problem[part], (problem[part], entry[part])
            ahead = self.take(own).likelihood(points[part], Order.SCORE).score
            here.hessian[place] = (ahead - here.score[own]) / steps[place][:, None]
        here.hessian[:, first:, first:] /= 2
        across = pad(here.hessian[:, first:], (0, 0, first, 0))
        return here._replace(hessian=here.hessian + across.mT)


def jointly(
    problem: Problem, model: UnknownSensor, cases: Float[Tensor, "problems entries"]
) -> Problem:
    """`cases` are those of the sensor's entries."""
    own, cases = problem.objective, pad(cases, (model.chain_entries, 0))
    return replace(problem, objective=JointLikelihood(model, own.sequences, own.pseudocount, cases))


def with_known_sensor(problem: Problem) -> Problem:
    """Undoes `jointly`."""
    if not isinstance(own := problem.objective, JointLikelihood):
        return problem
    objective = Likelihood(own.parameterization.chain, own.sequences, own.pseudocount)
    return replace(problem, objective=objective)
