"""The parameterization that a user writes, as a function from θ to a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.distributions import Distribution
from torch.nn.functional import pad

from khmm_torch.data.arguments import ROUNDING, as_tensor, normalised
from khmm_torch.data.families import NO_FAMILY, Family, tabulated
from khmm_torch.data.packing import scaled_densities
from khmm_torch.data.readings import checked_distribution, log_densities
from khmm_torch.markov.exponential import generator
from khmm_torch.markov.model import HMM
from khmm_torch.markov.parameterization import Initials, Matrices, Parts, Theta
from khmm_torch.markov.rate_model import RateModel, in_one_order
from khmm_torch.markov.structured import Structured
from khmm_torch.markov.tables import AXES, Chain
from khmm_torch.runtime.batches import Absent, each, flat
from khmm_torch.runtime.devices import CPU

_BELOW_ZERO = -1e-15  # what rounding leaves of one minus a sum that is one
_COPIES = 12  # of each state's readings, that autograd keeps for their densities
_ALIKE = 0.02  # a fixed first state makes two labellings of one maximum differ by less
_NEAR = 1e-3  # in θ: the model differs by far more than rounding, and is most likely still valid


def uneven(count: int) -> Float[Tensor, " count"]:
    """Weights that no symmetry of a model cancels."""
    return torch.arange(2, count + 2, device=CPU).double().rsqrt()


def parts_of(model: Any) -> dict[str, Tensor]:
    """Those of a `Chain` that a model has, as tensors that keep their graphs."""
    if not isinstance(model, HMM | RateModel):
        raise TypeError(f"build must return an HMM or a RateModel, not {type(model).__name__}")
    if model[0] is None or model.initial is None:
        raise TypeError(
            f"build must give its model {model._fields[0]} and initial: to estimate the initial "
            "distribution, make it a softmax of some of theta"
        )
    matrix, sensor, initial = in_one_order(model)[:3]
    if isinstance(sensor, Distribution):
        if (found := tabulated(checked_distribution(sensor))) is None:
            raise ValueError(f"{NO_FAMILY}. If it does not depend on theta, pass Evidence")
        sensor = found.table
    parts = Chain(matrix, initial, sensor, getattr(model, "coefficients", None))._asdict()
    names = {"matrix": model._fields[0]}
    return {k: _joined(x, names.get(k, k)) for k, x in parts.items() if x is not None}


def _joined(value: Any, name: str) -> Tensor:
    """Nested lists may mix numbers with functions of θ."""
    if isinstance(value, list | tuple) and value and _has_tensor(value):
        return as_tensor([_joined(item, name) for item in value], name)
    return as_tensor(value, name)


def _has_tensor(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_tensor, value))
    return isinstance(value, Tensor)


class Builder(NamedTuple):
    """A user's function, called for many θ. Parts of its model may have the `batch` shape."""

    build: Callable[[Tensor], Any]
    batch: tuple[int, ...]
    device: torch.device  # where it wants θ
    with_sensor: bool
    is_vectorised: bool = False

    def chains(self, values: Float[Tensor, "items n"], problems: Int[Tensor, " items"]) -> Chain:
        values = values.to(self.device)
        if self.is_vectorised and len(values) > 1:
            return Chain(**torch.vmap(self._parts)(values, problems))
        built = [self._parts(*pair) for pair in zip(values.unbind(), problems, strict=True)]
        return Chain(**{name: torch.stack([x[name] for x in built]) for name in built[0]})

    def _parts(self, values: Tensor, problem: Tensor) -> dict[str, Tensor]:
        parts = parts_of(self.build(values))
        if not self.with_sensor:
            parts.pop("sensor", None)
        for name, part in parts.items():
            part = part.to(CPU, torch.float64)
            is_batched = part.ndim > AXES[name]
            parts[name] = flat(part, self.batch, AXES[name])[problem] if is_batched else part
        return parts


@dataclass(frozen=True)
class Custom(Structured):
    """The user's parameters are `origin` plus θ times `unit`, so their scale does not matter."""

    builder: Builder
    problems: Int[Tensor, " problems"]
    origin: Theta
    unit: Theta
    family: Family | None = None  # of a distribution that θ bears on
    readings: Float[Tensor, "problems steps D"] | Absent = None

    _per_problem: ClassVar[tuple[str, ...]] = (
        *Structured._per_problem,
        "problems",
        "origin",
        "unit",
        "readings",
    )

    def start(self, guess: Callable[[], Matrices], initial: Initials, draw: int = 0) -> Theta:
        return self.noise(draw).repeat(len(self.held), 1)

    def values(self, theta: Theta) -> Theta:
        return self.origin + theta * self.unit

    def chain(self, theta: Theta) -> Chain:
        """As it was built, valid or not."""
        chain = self.builder.chains(self.values(theta), self.problems)
        return chain._replace(matrix=generator(chain.matrix)) if self.has_rates else chain

    def distributions(self, chain: Chain) -> dict[str, Tensor]:
        names = ("initial", *("sensor",) * (not self.family), *("matrix",) * (not self.has_rates))
        return {name: rows for name in names if (rows := getattr(chain, name)) is not None}

    def is_valid(self, chain: Chain) -> Bool[Tensor, " problems"]:
        tests = [x.isfinite() for x in chain if x is not None]
        for rows in self.distributions(chain).values():
            tests += [rows >= _BELOW_ZERO, (rows.sum(-1, keepdim=True) - 1).abs() <= ROUNDING]
        if self.has_rates:
            tests.append(chain.matrix.triu(1) + chain.matrix.tril(-1) >= 0)
            tests.append(chain.matrix[:, self.exact_entry] == 0)
        return torch.cat([x.flatten(1) for x in tests], 1).all(1)

    def usable(self, chain: Chain) -> Chain:
        """Whatever was built, a pass gets numbers that it can take."""
        chain = each(lambda x: x.nan_to_num(0.0, 0.0, 0.0), chain)

        def lifted(entries: Tensor) -> Tensor:  # an entry at zero keeps its gradient
            return entries - entries.detach().clamp(max=0)

        rows = {name: normalised(lifted(x)) for name, x in self.distributions(chain).items()}
        rates = {"matrix": generator(lifted(chain.matrix))} if self.has_rates else {}
        return chain._replace(**rows, **rates)

    def log_densities(self, table: Tensor) -> Float[Tensor, "problems steps X"]:
        assert self.family is not None
        return log_densities(self.family.member(table.to(self.readings.device)), self.readings)

    @torch.no_grad()
    def log_scales(self, theta: Theta) -> Float[Tensor, "problems codes"] | None:
        if self.family is None:
            return None
        _, peaks = scaled_densities(self.log_densities(self.usable(self.chain(theta)).sensor))
        return pad(peaks[..., 0], (1, 0))

    def are_relabellings(self, theta: Theta, other: Theta) -> Bool[Tensor, " problems"]:
        """The states of a distribution that is estimated have no names but their start's."""
        if self.family is None:
            return super().are_relabellings(theta, other)
        first, second = (self.parameters(x).emissions.mT for x in (theta, other))
        apart, order = (torch.cdist(first, second, p=1) / first.sum(2, keepdim=True)).to(CPU).min(2)
        places = (
            torch.arange(len(theta), device=CPU)[:, None, None],
            order[..., None],
            order[:, None],
        )
        moved = (self.transition(theta) - self.transition(other)[places]).abs().amax(2)
        states = torch.arange(self.states, device=CPU)
        is_shuffle = (order.sort().values == states).all(1) & (order != states).any(1)
        return is_shuffle & (apart.maximum(moved) < _ALIKE).all(1)

    def _emissions_of(self, sensor: Tensor) -> Float[Tensor, "problems codes X"]:
        if self.family is None:
            return super()._emissions_of(sensor)
        return scaled_densities(self.log_densities(sensor))[0]

    @property
    def floats_each(self) -> int:
        return super().floats_each + (
            _COPIES * self.readings[0].numel() * self.states if self.family else 0
        )

    def parts(self, theta: Theta) -> Parts:
        return super().parts(theta) | {"parameters": self.values(theta)}

    @property
    def free_entries(self) -> Bool[Tensor, "problems X X"]:
        """Those that differ between two points near the origin."""
        near = _NEAR * uneven(self.held.shape[1]).expand_as(self.held)
        here, there = (self.chain(x).matrix for x in (0 * near, near))
        return here != there

    def vectorised(self) -> "Custom":
        """If `torch.vmap` can take the user's function, which saves a call for every θ."""
        builder, twice = self.builder._replace(is_vectorised=True), [0, 0]
        try:
            builder.chains(self.origin[twice], self.problems[twice])
        except Exception:  # whatever it is, the function has just run without vmap
            return self
        return replace(self, builder=builder)
