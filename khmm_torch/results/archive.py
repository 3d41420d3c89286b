"""Estimates as NumPy archives. docs/formats.md lists the keys."""

from typing import Any, TypeVar

import torch
from torch.distributions import Distribution

from khmm_torch.data.design import PLAIN, Design
from khmm_torch.data.families import Family
from khmm_torch.data.naming import restored, stored
from khmm_torch.markov.tables import Effects
from khmm_torch.results.alternatives import Alternatives
from khmm_torch.results.fitted import Fitted, Tally
from khmm_torch.results.uncertainty import Errors
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.storage import PathLike, load_archive, save_archive
from khmm_torch.status import warn

Kind = TypeVar("Kind", bound=Fitted)
_ERRORS = ("covariance", "slope", "bend", "joint")  # the keys for the fields of `Errors`
_TALLY = ("maximum", "free_parameters", "checksums")
_ALTERNATIVES = ("validation_rmse", "validation_folds", "ends")
_CENTRED = ("centred_matrix", "centred_coefficients", "centre", "far_from_zero")
_EFFECTS = (*_CENTRED, "free", "centred_initial", "centred_initial_coefficients", "earliest")
_OPTIONAL = ("coefficients", "initial_coefficients", "parameters")


def save_estimate(estimate: Fitted, path: PathLike, kind: str, version: int) -> None:
    fields = estimate.model._asdict() | dict(zip(_ERRORS, estimate._errors, strict=True))
    fields |= dict(zip(_TALLY, estimate._tally or (), strict=False))
    fields |= dict(zip(_ALTERNATIVES, estimate._alternatives or (), strict=False))
    fields |= dict(zip(_EFFECTS, estimate._centred or (), strict=False))
    fields["design"] = None if estimate._design == PLAIN else estimate._design.stored()
    names = ("method", "log_likelihood", *_OPTIONAL, "_pooled", "_clustered")
    for name in (*names, *estimate._per_problem):
        fields[name.lstrip("_")] = getattr(estimate, name)
    fields |= {"estimated": " ".join(estimate._estimated), "labels": stored(estimate._labels)}
    if isinstance(sensor := fields["sensor"], Distribution):
        found = estimate._tabulated_sensor
        fields |= {"family": found and found.family.stored(), "sensor": found and found.table}
        if not fields["family"]:
            kept = [name for name in estimate._estimated if name != "sensor"]
            fields |= {"sensor": None, "estimated": " ".join(kept)}
            fields["joint"] = each(
                lambda _: estimate._covariance_of("matrix", *kept), fields["joint"]
            )
            warn(
                f"an archive holds no code, so the sensor, a {type(sensor).__name__}, is left out: "
                "give the loaded model its sensor again, or pickle the estimate"
            )
    save_archive(path, kind, version, fields)


def load_estimate(
    kind: type[Kind], model: Any, path: PathLike, version: int, device: torch.device | str
) -> Kind:
    """`model` is the class of its model."""
    keys = {name: name.lstrip("_") for name in ("method", *kind._per_problem)}
    required = (model._fields[0], "initial", "log_likelihood", "pooled", *keys.values())
    fields = load_archive(path, kind.__name__, version, (*required, *_ERRORS[:3]))
    errors = Errors._make(fields.pop(key, None) for key in _ERRORS)
    tally = Tally(*map(fields.pop, _TALLY)) if set(_TALLY) <= set(fields) else None
    has_others = set(_ALTERNATIVES) <= set(fields)
    others = Alternatives(*map(fields.pop, _ALTERNATIVES)) if has_others else None
    if "exact_entry" in fields:
        fields["exact_entry"] = fields["exact_entry"].tolist()
    fields = {key: each(lambda x: x.to(device), value) for key, value in fields.items()}
    if "family" in fields:
        try:
            fields["sensor"] = Family.restored(fields["family"]).member(fields["sensor"])
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError):
            raise ValueError(f"{path} is damaged: its sensor is no distribution of torch") from None
    centred = Effects._make(map(fields.get, _EFFECTS)) if set(_CENTRED) <= set(fields) else None
    optional: dict[str, Any] = {name: fields.get(name) for name in _OPTIONAL}
    return kind(
        model=model._make(map(fields.get, model._fields)),
        **{name: fields[key] for name, key in keys.items()},
        **optional,
        _design=Design.restored(fields["design"], path) if "design" in fields else PLAIN,
        _labels=restored(fields.get("labels"), path, {"states": fields["initial"].shape[-1]}),
        _pooled=bool(fields["pooled"]),
        _clustered=bool(fields.get("clustered", False)),
        _centred=centred,
        _estimated=tuple(fields["estimated"].split()) if "estimated" in fields else kind._estimated,
        _get_log_likelihood=lambda: fields["log_likelihood"],
        _get_errors=lambda: errors,
        _get_tally=lambda: tally,
        _get_alternatives=lambda: others,
    )
