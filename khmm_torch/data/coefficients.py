"""Which effects of covariates and periods are free, and which are held."""

from collections.abc import Mapping
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize, one_hot, pad

from khmm_torch.data.arguments import as_tensor, constant, per_state
from khmm_torch.data.exact_entry import is_exact
from khmm_torch.data.matching import shortened
from khmm_torch.data.naming import coefficient_names
from khmm_torch.data.panel import Panel
from khmm_torch.runtime.devices import CPU

_NAME = "known_coefficients"
_NEVER = -1000  # a logit whose probability is zero
_DEPENDENT = 1e-10  # of a column's square: the earlier ones leave no more of it than rounding does


def checked_known_coefficients(known: Any, panel: Panel) -> Float[Tensor, "problems K X X"]:
    """For each covariate and then each cut. Those of the cuts are free if they are left out."""
    covariates = panel.schedule.covariates.shape[2] if panel.has_covariates else 0
    names = coefficient_names(panel.labels, covariates + len(panel.design.cuts))
    shape = (len(panel), len(names), panel.states, panel.states)
    held = torch.full(shape, torch.nan, dtype=torch.float64, device=CPU)
    if known is not None and not names:
        raise TypeError(f"{_NAME}= needs covariates= or cuts=, without which there are none")
    if isinstance(known, Mapping):
        for name, matrix in known.items():
            (matrix,) = panel.order.align(known=matrix)
            matrices = panel.per_problem(_checked(matrix, panel), _NAME, 2)
            held[:, _places(name, names)] = matrices[:, None]
    elif known is not None:
        given = _checked(known, panel)
        if given.ndim < 3 or given.shape[-3] not in (covariates, len(names)):
            raise ValueError(
                f"{_NAME} has shape {tuple(given.shape)}, but needs {shape[1:]}: a matrix for each "
                f"of {shortened(list(map(repr, names)))}"
            )
        held[:, : given.shape[-3]] = panel.per_problem(given, _NAME, 3)
    return held


def _checked(given: Any, panel: Panel) -> Float[Tensor, "*batch X X"]:
    if as_tensor(given, _NAME).dtype == torch.bool:
        raise TypeError(
            f"{_NAME} holds coefficients at its values, and is no mask of the moves that are acted "
            "on: write numpy.where(mask, numpy.nan, 0)"
        )
    values = per_state(constant(given, _NAME), _NAME, 2, panel.states)
    if values.isinf().any():
        raise ValueError(f"{_NAME} must be finite, or NaN where a coefficient is free")
    return values


def _places(name: Any, names: list[Any]) -> list[int]:
    """A covariate with classes stands for all of them."""
    if places := [k for k, x in enumerate(names) if f"{x}=".startswith(f"{name}=")]:
        return places
    raise ValueError(
        f"coefficients of {name!r} are to be held, but the covariates and periods with an effect "
        f"are {shortened(list(map(repr, names)))}"
    )


def held_initial_logits(panel: Panel) -> Float[Tensor, "problems 1+K X"]:
    """The intercepts and then the coefficients, against the first state that a first step can show.

    A state that none can be in has no chance. A covariate that adds nothing there to those before
    it, such as the wave, has no effect.
    """
    if "initial" in panel.chain:
        raise TypeError("initial= holds what initial_covariates=True estimates: leave one out")
    firsts = panel.schedule.firsts
    weights = firsts.weights.to(CPU)[..., None]
    if ((weights > 0).sum(1) < 2).any():
        raise ValueError(
            "initial_covariates=True compares the first states of a problem's sequences, but there "
            "is only one: pass several, with pooled=True"
        )
    emitted = firsts.emitted(panel.emissions.detach()).to(CPU)
    is_seen = (emitted != 1).any(2, keepdim=True)
    is_final = is_exact(panel.exact_entry, panel.states)
    is_shown = (emitted * weights * is_seen > 0).any(1)
    is_possible = is_shown | ((weights * ~is_seen > 0).any(1) & ~is_final)
    reference = (is_shown.long() + is_possible).argmax(1)
    is_free = is_possible & ~one_hot(reference, panel.states).bool()
    rows = firsts.covariates.detach().to(CPU)
    columns = normalize(torch.cat([torch.ones_like(weights), rows], 2) * weights.sqrt(), dim=1)
    gram, sizes = columns.mT @ columns, range(1, columns.shape[2] + 1)
    ranks = [torch.linalg.matrix_rank(gram[:, :k, :k], _DEPENDENT, hermitian=True) for k in sizes]
    is_new = pad(torch.stack(ranks, 1), (1, 0)).diff() > 0
    held = torch.where(is_new[..., None] & is_free[:, None], torch.nan, 0).double()
    held[:, 0][~is_possible] = _NEVER
    return held
