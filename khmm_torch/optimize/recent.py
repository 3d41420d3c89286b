"""The points at which an objective was last evaluated, so that a GPU is not waited for twice."""

from typing import NamedTuple

import torch
from jaxtyping import Int
from torch import Tensor

from khmm_torch.markov.parameterization import Theta
from khmm_torch.markov.parameters import Order
from khmm_torch.optimize.objective import Expansion
from khmm_torch.runtime.batches import Index, choose, put, take
from khmm_torch.runtime.devices import CPU


class _Point(NamedTuple):
    theta: Theta
    expansion: Expansion


class Recent(NamedTuple):
    """Two points of each problem: a Newton step's end, and the EM step that is tried from there.

    Their expansions are of one `order`. Any `problems` that are taken share the batch's points.
    """

    problems: Int[Tensor, " problems"]
    order: Order
    latest: _Point
    earlier: _Point

    @classmethod
    def blank(cls, like: Theta, order: Order) -> "Recent":
        """The order is that of the Fisher diagonal or the Hessian."""
        count, size = like.shape

        def point() -> _Point:
            theta, *parts = (torch.full_like(like, torch.nan) for _ in range(4))
            hessian = like.new_empty(count, size, size) if order == Order.HESSIAN else None
            return _Point(theta, Expansion(theta.sum(1), *parts)._replace(hessian=hessian))

        return cls(torch.arange(count, device=CPU), order, point(), point())

    def take(self, problems: Index) -> "Recent":
        return self._replace(problems=self.problems[problems])

    def keep(self, theta: Theta, expansion: Expansion) -> None:
        put(self.earlier, self.problems, take(self.latest, self.problems))
        put(self.latest, self.problems, _Point(theta, expansion))

    def find(self, theta: Theta, order: Order) -> Expansion | None:
        """Only if every problem has been there, since one pass serves them all."""
        if order > self.order:
            return None
        latest, earlier = take(self.latest, self.problems), take(self.earlier, self.problems)
        found = choose((latest.theta == theta).all(1), latest, earlier)
        return found.expansion if torch.equal(found.theta, theta) else None
