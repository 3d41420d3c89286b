"""Real values seen through a sensor that is a `torch.distributions.Distribution`."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    MixtureSameFamily,
    TransformedDistribution,
    constraints,
)

from khmm_torch.data.arguments import as_tensor, common_batch, first_place
from khmm_torch.data.arrays import as_array, is_pandas, items_of
from khmm_torch.data.families import unshared
from khmm_torch.data.observations import MISSING, Evidence
from khmm_torch.data.orientation import check_tables
from khmm_torch.data.ragged import Ragged
from khmm_torch.data.times import as_series
from khmm_torch.runtime.devices import is_gpu
from khmm_torch.runtime.threads import exclusive
from khmm_torch.runtime.trees import map_tensors, tensors_of
from khmm_torch.status import warn

Readings = Float[Tensor, "*batch steps D"]
"""The D numbers of each step's event, in a row. NaN is a step that passed unseen."""
_SPIKE = 3  # times as often as any other value: no continuous sensor shows one so often


def checked_distribution(sensor: Distribution) -> Distribution:
    if not sensor.batch_shape:
        raise ValueError(
            "a distribution as the sensor has the batch shape (..., X), with an item for each "
            f"state, but this one has none, and the event shape {tuple(sensor.event_shape)}: give "
            "it a parameter for each state, as in Normal(torch.tensor([0.0, 1.0]), 0.5)"
        )
    if isinstance(sensor, MixtureSameFamily) and any(
        x.ndim and (x != x[..., :1]).any() for x in edges(sensor.component_distribution)
    ):
        raise ValueError(
            "torch gives no density for a mixture whose components differ in their support: "
            "compute the log-densities yourself, and pass them as Evidence"
        )
    return sensor


def edges(node: Any) -> list[Tensor]:
    """The parameters that may move the ends of a distribution's support."""
    if isinstance(node, constraints.Constraint):
        return [x for part in vars(node).values() for x in edges(part)]
    if type(node) is TransformedDistribution and node.base_dist.support is not constraints.real:
        return edges(node.base_dist) + tensors_of(node.transforms)
    if isinstance(node, Distribution):
        return edges(_support(node))
    return [node] if isinstance(node, Tensor) else []


def _support(sensor: Distribution) -> Any:
    try:
        return sensor.support
    except NotImplementedError:
        return None


def in_doubles(sensor: Distribution) -> Distribution:
    return map_tensors(lambda x: x.double() if x.is_floating_point() else x, sensor)


def as_readings(y: Any, sensor: Distribution) -> Evidence:
    """In the layout of `Evidence`, whose last axis they take for their events."""
    if isinstance(y, Evidence):
        raise TypeError("Evidence stands in for the sensor as well: pass sensor=None")
    if isinstance(y, Ragged):
        y = _unlabelled(y)
    axes, items = 1 + len(checked_distribution(sensor).event_shape), items_of(y)
    is_listed = bool(items) and _numbers(items[0], "y[0]").ndim == axes
    check_tables(Evidence(y) if sensor.event_shape else y, is_listed, are_symbols=False)
    if is_listed:
        return Evidence([_flat(x, f"y[{i}]", sensor.event_shape) for i, x in enumerate(items)])
    return Evidence(_flat(y, "y", sensor.event_shape))


def _unlabelled(y: Ragged) -> Any:
    """A long frame's distinct readings are the labels of its symbols."""
    if "symbols" in y.labels:
        y = Ragged(_numbers([*y.labels["symbols"], None], "y").numpy()[y.values], y.lengths)
    return y.split() if y.lengths.ndim else y.values


def _numbers(value: Any, name: str) -> Tensor:
    """None, NA and masked entries become NaN."""
    if isinstance(value, Tensor) or any(isinstance(x, Tensor) for x in items_of(value) or ()):
        return as_tensor(value, name).double()
    try:
        array = as_array(value, as_series if is_pandas(value) else lambda x: x)
        return as_tensor(np.ma.filled(np.ma.asarray(array).astype(float), np.nan), name)
    except (TypeError, ValueError):
        raise TypeError(
            f"with a distribution as the sensor, {name} must be a tensor, array or list of numbers"
        ) from None


def _flat(value: Any, name: str, event: torch.Size) -> Readings:
    values, axes = _numbers(value, name), len(event)
    if values.ndim <= axes or values.shape[values.ndim - axes :] != event:
        shape = ", ".join(map(str, ["...", "steps", *event]))
        raise ValueError(f"{name} has shape {tuple(values.shape)}, but this sensor needs ({shape})")
    values = values.reshape(*values.shape[: values.ndim - axes], event.numel())
    if values.isinf().any() or (values.isnan().any(-1) & ~values.isnan().all(-1)).any():
        raise ValueError(
            f"{name} has a reading that is infinite, or NaN in part: write NaN throughout a step "
            "that passed unseen. Where sensors drop out apart, add up their Evidence"
        )
    return values


def check_readings(readings: Readings, logs: Float[Tensor, "*batch steps X"]) -> None:
    if (wrong := ~(logs < torch.inf)).any():
        *place, state = first_place(wrong)
        reading = readings.expand(*logs.shape[:-1], -1)[tuple(place)].squeeze(0).tolist()
        raise ValueError(
            f"the sensor gives the reading {reading} an infinite or undefined density in state "
            f"{state}: correct its parameters, or write NaN for that step"
        )
    # Where the sensor can show -1, that is a reading and not `MISSING`.
    is_marked = (readings == MISSING).all(-1) & logs.any(-1)
    if (marked := int(is_marked.sum())) > _SPIKE:
        others = readings[..., 0].expand(is_marked.shape)[~is_marked & logs.any(-1)]
        counts = others.detach().unique(return_counts=True)[1]
        if len(counts) > len(others) / _SPIKE and marked > _SPIKE * counts.max():
            warn(
                f"y is exactly -1 at {marked} steps, which this sensor takes as readings: write "
                "NaN, and not khmm.MISSING, for a step that passed unseen"
            )


def log_densities(sensor: Distribution, readings: Readings) -> Float[Tensor, "*batch steps X"]:
    """Zero at an unseen step, and -inf outside a state's support."""
    spare = (1,) * max(len(sensor.batch_shape) + 1 - readings.ndim, 0)
    *batch, steps, _ = readings.shape
    common_batch(y=tuple(batch), sensor=sensor.batch_shape[:-1])
    values = readings.movedim(-2, 0).reshape(steps, *spare, *batch, 1, *sensor.event_shape)
    rows = values.reshape(steps, *spare, *batch, 1, readings.shape[-1])
    is_unseen = rows.isnan().any(-1)
    is_inside = _in_support(sensor, values) & ~is_unseen
    if is_inside.all():
        return sensor.log_prob(values).movedim(0, -2)
    is_unseen = is_unseen | ((rows == MISSING).all(-1) & ~is_inside.any(-1, keepdim=True))
    # Any value inside the support keeps torch's checks quiet, and the gradient finite.
    mask = is_inside.reshape(*is_inside.shape, *[1] * len(sensor.event_shape))
    if is_inside.any(0).all():
        shape = torch.broadcast_shapes(values.shape, mask.shape)
        first = mask.expand(shape).byte().argmax(0, keepdim=True)
        stand_in = values.detach().expand(shape).gather(0, first)
    else:
        stand_in = drawn(sensor, (), 0, readings.device)
    logs = sensor.log_prob(values.where(mask, stand_in))
    return logs.where(is_inside, -torch.inf).where(~is_unseen, 0).movedim(0, -2)


def _in_support(sensor: Distribution, values: Tensor) -> Bool[Tensor, "steps *batch X"]:
    leading = values.shape[: values.ndim - len(sensor.event_shape)]
    shape = torch.broadcast_shapes(leading, sensor.batch_shape)
    if (support := _support(sensor)) is None:
        return values.new_ones(shape, dtype=torch.bool)
    is_inside = support.check(values)
    if type(sensor) is TransformedDistribution:  # whose own support is only its transform's range
        before = ComposeTransform(sensor.transforms).inv(values)
        is_inside = is_inside & _in_support(sensor.base_dist, before).reshape(*shape, -1).all(-1)
    return is_inside.expand(shape)


def drawn(
    sensor: Distribution,
    shape: tuple[int, ...],
    seed: int,
    device: torch.device,
    tracked: bool = False,
) -> Tensor:
    """A distribution can draw only from torch's own generator, which is put back afterwards."""
    gpus, sensor = [device] * is_gpu(device), unshared(sensor)
    with exclusive(), torch.random.fork_rng(gpus):
        generator = torch.cuda.default_generators[device.index] if gpus else torch.default_generator
        generator.manual_seed(seed)
        try:
            return (sensor.rsample if tracked else sensor.sample)(torch.Size(shape))
        except NotImplementedError:
            raise TypeError(
                f"the sensor, a {type(sensor).__name__}, has no sample method"
            ) from None
