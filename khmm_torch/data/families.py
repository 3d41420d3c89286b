"""A distribution as a table of parameters with a row for each state, as a matrix sensor is.

Such a table can be estimated, indexed and stored, and its family makes a distribution of it again.
"""

import inspect
import json
import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, distributions
from torch.distributions import Distribution, Transform

from khmm_torch.runtime.transforms import inspect_values

# A constructor takes one of each of these, and the distribution computes the others on demand.
_ALTERNATIVES = ({"probs", "logits"}, {"covariance_matrix", "precision_matrix", "scale_tril"})
_ATTRIBUTES = {"base_distribution": "base_dist"}  # where they are not named as the argument is
_UNCHECKED = "validate_args"
NO_FAMILY = (
    "the sensor's distribution cannot be made again from its attributes: give its class one "
    "attribute for each argument of its constructor, with that name and value"
)


@dataclass(frozen=True)
class Family:
    """`recipe` has a "class" and its "arguments", "items", a tensor's "shape", or a "value"."""

    recipe: dict[str, Any]

    def member(self, table: Float[Tensor, "*batch X D"]) -> Distribution:
        first = 0

        def built(recipe: dict[str, Any]) -> Any:
            nonlocal first
            if "shape" in recipe:
                columns = table[..., first : (first := first + math.prod(recipe["shape"]))]
                return columns.reshape((*table.shape[:-1], *recipe["shape"]))
            if "items" in recipe:
                return list(map(built, recipe["items"]))
            if "class" not in recipe:
                return recipe["value"]
            arguments = {name: built(x) for name, x in recipe["arguments"].items()}
            # A search may try parameters that are not valid, and learns that from the likelihood.
            unchecked = {_UNCHECKED: False} if _UNCHECKED in _arguments(recipe["class"]) else {}
            return recipe["class"](**arguments, **unchecked)

        return built(self.recipe)

    def stored(self) -> str | None:
        """Only torch's own classes can be found again without code."""

        def name(kind: type) -> str:
            if getattr(distributions, kind.__name__, None) is not kind:
                raise LookupError
            return kind.__name__

        try:
            return json.dumps(self.recipe, default=name)
        except LookupError:
            return None

    @classmethod
    def restored(cls, text: str) -> "Family":
        def with_class(recipe: dict[str, Any]) -> dict[str, Any]:
            if not isinstance(name := recipe.get("class"), str):
                return recipe
            if not issubclass(kind := getattr(distributions, name), Distribution | Transform):
                raise TypeError(f"{name} is no distribution")
            return recipe | {"class": kind}

        return cls(json.loads(text, object_hook=with_class))


class Tabulated(NamedTuple):
    family: Family
    table: Float[Tensor, "*batch X D"]


def tabulated(sensor: Any) -> Tabulated | None:
    """None unless it is a distribution whose constructor takes its attributes."""
    if not isinstance(sensor, Distribution):
        return None
    try:
        found = _tabulated(sensor)
        if found.family.stored() is None:  # torch's classes are known to keep what they are given
            again = _tabulated(found.family.member(found.table)).table
            inspect_values(torch.testing.assert_close, again, found.table)
    except (AssertionError, AttributeError, LookupError, TypeError, ValueError):
        return None
    return found


def _tabulated(sensor: Distribution) -> Tabulated:
    batch, columns = sensor.batch_shape, []

    def recipe(node: Any) -> dict[str, Any]:
        if isinstance(node, Tensor):
            if node.shape[: len(batch)] != batch:
                node = node.expand(torch.broadcast_shapes(node.shape, batch))
            columns.append(node.reshape(*batch, -1))
            return {"shape": list(node.shape[len(batch) :])}
        if isinstance(node, list):
            return {"items": list(map(recipe, node))}
        if isinstance(node, Distribution | Transform):
            arguments = {name: recipe(x) for name, x in _attributes(node).items()}
            return {"class": type(node), "arguments": arguments}
        if not isinstance(node, int | float | str | None):
            raise TypeError(f"{type(node).__name__} may hide a parameter")
        return {"value": node}

    return Tabulated(Family(recipe(unshared(sensor))), torch.cat(columns, -1))


def unshared(sensor: Distribution) -> Distribution:
    """A mixture whose states share their weights gets a row of them for each."""
    is_mixture = isinstance(sensor, distributions.MixtureSameFamily)
    return sensor.expand(sensor.batch_shape) if is_mixture else sensor


def _attributes(node: Any) -> dict[str, Any]:
    wanted = {x: y for x, y in _arguments(node.__class__).items() if x != _UNCHECKED}
    for names in _ALTERNATIVES:
        if names <= wanted.keys():
            given = next((name for name in vars(node) if name in names), max(names))
            wanted = {x: y for x, y in wanted.items() if x == given or x not in names}
    found = {}
    for name, argument in wanted.items():
        attribute = _ATTRIBUTES.get(name, name)
        if hasattr(node, attribute) or argument.default is argument.empty:
            found[name] = getattr(node, attribute)
    return found


@cache
def _arguments(kind: Any) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(kind).parameters)
