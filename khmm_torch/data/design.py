"""The design of a panel study: what its rows mean, and where the chain may differ."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from khmm_torch.data.periods import checked_cuts


@dataclass(frozen=True)
class Design:
    """The estimators' arguments of these names. An estimate keeps them for its decoders."""

    censored: Any = None
    exact_times: Any = False
    cuts: Any = None
    initial_covariates: Any = False
    carry_forward: Any = False
    dated: bool = False  # whether the cuts were given as dates

    def checked(self, has_times: bool, has_covariates: bool) -> Self:
        """With plain values. The states of `censored` are checked where the sensor is known."""
        for name in ("exact_times", "initial_covariates", "carry_forward"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {type(value).__name__}")
        if not isinstance(self.censored, Mapping | None):
            raise TypeError("censored maps each code to its states, as in {99: ['well', 'ill']}")
        cuts, are_dates = checked_cuts(self.cuts)
        design = replace(
            self,
            censored=dict(self.censored or {}),
            exact_times=bool(self.exact_times),
            cuts=cuts,
            dated=self.dated or are_dates,
            initial_covariates=bool(self.initial_covariates),
            carry_forward=bool(self.carry_forward),
        )
        for name, needed, is_given in (
            ("exact_times", "times", has_times),
            ("cuts", "times", has_times),
            ("initial_covariates", "covariates", has_covariates),
            ("carry_forward", "covariates", has_covariates),
        ):
            if getattr(design, name) and not is_given:
                raise TypeError(f"{name}= needs {needed}=, without which it has nothing to act on")
        return design

    def require_axis_of_cuts(self, name: str, are_dates: bool) -> None:
        """A number and a date would be compared as days since 1970."""
        if self.cuts and are_dates != self.dated:
            kind = "dates" if self.dated else "numbers"
            where = ", in a column of a long frame" * (self.dated and name == "times")
            raise TypeError(
                f"the cuts are {kind}, so {name} must be too{where}: give both as dates, or both "
                "as numbers on one axis"
            )

    def stored(self) -> str:
        """As JSON, whose keys would turn a code into text."""
        return json.dumps(asdict(self) | {"censored": list(self.censored.items())})

    @classmethod
    def restored(cls, text: str, path: Any) -> Self:
        try:
            fields = json.loads(text)
            return cls(**fields | {"censored": dict(fields["censored"])}).checked(True, True)
        except (ValueError, TypeError, KeyError):
            raise ValueError(f"{path} is damaged: its design cannot be read") from None


PLAIN = Design(censored={}, cuts=[])
"""Visits that each show a symbol or nothing, of a chain that is the same at all times."""
