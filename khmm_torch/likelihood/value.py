"""The public log-likelihood."""

from typing import Any, Literal, NamedTuple

from jaxtyping import Float
from torch import Tensor

from khmm_torch.arguments import (
    chain_of,
    checked_model,
    common_batch,
    device_of,
    float_type,
    probabilities,
)
from khmm_torch.likelihood import scan
from khmm_torch.likelihood.chunks import HESSIAN, SCORE, VALUE
from khmm_torch.likelihood.rule import DENSE_STATES, Passes, closed_form
from khmm_torch.model import HMM, ArrayLike, Observations
from khmm_torch.observations import Observed, flat, observe
from khmm_torch.runtime.transforms import active_transforms, is_tracked


class Inference(NamedTuple):
    """A model and its observations, checked, with the batch merged into one axis."""

    chain: Float[Tensor, "G origins X"]
    observed: Observed
    batch: tuple[int, ...]
    dtype: Any


def prepare(y: Observations, model: HMM, lengths: ArrayLike | None, pooled: bool) -> Inference:
    device = device_of(y=y, **checked_model(model)._asdict())
    sensor = None if model.sensor is None else probabilities(model.sensor, "sensor", 2, device)
    sequences, table, offset, longest = observe(y, sensor, lengths, pooled, device)
    chain = chain_of(model, table.shape[-1], device)
    batch = common_batch(
        y=sequences.starts.shape[:-1], sensor=table.shape[:-2], transition=chain.shape[:-2]
    )
    observed = Observed(
        sequences.flatten(batch), flat(table, batch, 2), flat(offset, batch, 0), longest
    )
    dtype = float_type(y if sensor is None else model.sensor)
    return Inference(flat(chain, batch, 2), observed, batch, dtype)


def log_likelihood(
    y: Observations,
    model: HMM,
    *,
    lengths: ArrayLike | None = None,
    pooled: bool = False,
    backend: Literal["auto", "scan"] = "auto",
) -> Float[Tensor, "*batch"]:
    """The log-probability of each problem's observations; -inf where they are impossible.

    Both backends are differentiable in every parameter, to any order, also under `torch.func`.
    `"auto"` has closed-form derivatives. `"scan"` leaves them to autograd, at far greater cost.
    """
    if backend not in ("auto", "scan"):
        raise ValueError(f"backend must be 'auto' or 'scan', not {backend!r}")
    chain, observed, batch, dtype = prepare(y, model, lengths, pooled)
    sequences, table, offset, longest = observed
    transforms = active_transforms()
    # torch does not differentiate a custom forward-mode rule in forward mode again.
    if backend == "scan" or transforms.count("Jvp") > 1:
        value = scan.log_likelihood(chain, table, sequences, longest)
    else:
        with_table = is_tracked(table)
        order = SCORE if with_table or is_tracked(chain) else VALUE
        if {"Jvp", "Grad"} <= set(transforms) and chain.shape[-1] <= DENSE_STATES:
            order = SCORE if with_table else HESSIAN
        value = closed_form(Passes(order, with_table), chain, table, sequences)
    return (value + offset).reshape(batch).to(dtype)
