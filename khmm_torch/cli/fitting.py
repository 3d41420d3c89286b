"""Calling the estimators for khmm-fit: on all sequences, and on each group."""

from argparse import Namespace
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from khmm_torch.cli import uncorrected
from khmm_torch.cli.data import Data, codes_of
from khmm_torch.cli.faults import in_the_files_terms
from khmm_torch.cli.sensors import GivenSensor
from khmm_torch.data.calibration import Calibration
from khmm_torch.data.design import Design
from khmm_torch.data.faults import TableError
from khmm_torch.data.matching import number
from khmm_torch.data.naming import present
from khmm_torch.data.periods import AS_DATES, period_names
from khmm_torch.data.preparation import prepare
from khmm_torch.data.ragged import Ragged
from khmm_torch.data.scores import Scores
from khmm_torch.data.spacing import DAY
from khmm_torch.data.window_counts import WindowCounts
from khmm_torch.estimators.baum_welch import baum_welch
from khmm_torch.estimators.fit import fit
from khmm_torch.estimators.fit_rates import fit_rates
from khmm_torch.estimators.groups import Difference, by_errors, by_likelihood, shared_maximum
from khmm_torch.estimators.moments.estimator import method_of_moments
from khmm_torch.estimators.robust.estimator import fit_robust
from khmm_torch.estimators.two_step import two_step
from khmm_torch.estimators.windows.estimator import fit_counts
from khmm_torch.inference.device_choice import named_device
from khmm_torch.io.panel import FilePanel
from khmm_torch.results.census import prevalence
from khmm_torch.results.goodness import GoodnessOfFit, goodness_of_fit
from khmm_torch.results.prevalence import Prevalence

_ESTIMATORS: dict[str, Any] = {
    "fit": fit,
    "two-step": two_step,
    "moments": method_of_moments,
    "em": baum_welch,
    "robust": fit_robust,
}
# The steps times X² from which a method takes long enough to be worth a progress bar.
_WORTH_PROGRESS = {"fit": 7_500_000, "em": 375_000}
_MANY_SEQUENCES = 50_000  # from here on, merging equal ones saves much memory and time
_MOST_TESTED = 20  # groups, since each one's fit test takes up to a second


class Fit(NamedTuple):
    """Of all sequences, or a batch of groups. `test` may be the reason why there is none."""

    estimate: Any
    uncorrected: np.ndarray
    test: GoodnessOfFit | str
    prevalence: Prevalence | None = None


class Fits(NamedTuple):
    pooled: Fit
    groups: Fit | None = None
    difference: Difference | None = None


def fit_windows(counts: WindowCounts, given: GivenSensor, chain: dict[str, Any]) -> Fits:
    estimate = fit_counts(counts, given.argument, **chain)
    estimate = replace(estimate, status=estimate.status | given.status)
    naive = uncorrected.of_counts(counts, given.sensor)
    return Fits(Fit(estimate, naive, goodness_of_fit(counts, estimate)))


def merged(options: Namespace, data: Data, symbols: int) -> Data:
    """Equal sequences as one with a weight, where that gives the same answer."""
    is_plain = not (options.time_column or options.covariate or options.clustered)
    if len(data.panel) < _MANY_SEQUENCES or not is_plain or options.method == "robust":
        return data
    panel = data.panel.distinct(symbols)
    return data._replace(panel=panel) if 1 < len(panel) < len(data.panel) / 2 else data


def fit_panel(options: Namespace, data: Data, given: GivenSensor, chain: dict[str, Any]) -> Fits:
    fitter = _Fitter(options, data, given, chain)
    naive = uncorrected.of_panel(data.panel, given.sensor, time_unit(data.panel))
    pooled = fitter.fit(naive[-1], by_group=False)
    if not data.groups:
        return Fits(pooled)
    apart = fitter.fit(naive[:-1], by_group=True)
    return Fits(pooled, apart, fitter.difference(pooled.estimate, apart.estimate))


def time_unit(panel: FilePanel) -> float:
    return clock.unit if (clock := panel.origins[0].clock) else 1


def times_of(panel: FilePanel, lengths: np.ndarray) -> Ragged:
    return Ragged(panel.times / time_unit(panel), lengths, AS_DATES if _are_days(panel) else {})


def _are_days(panel: FilePanel) -> bool:
    """Only then do the times count as a frame's dates do, which a saved estimate can take."""
    clock = panel.origins[0].clock
    return clock is not None and clock.steps.has_days and clock.unit == DAY


@dataclass(frozen=True)
class _Fitter:
    options: Namespace
    data: Data
    given: GivenSensor
    chain: dict[str, Any]

    def fit(self, naive: np.ndarray, by_group: bool) -> Fit:
        options, panel, arguments = self.options, self.data.panel, self._arguments(by_group)
        settings = self.chain | (self._of_periods() if options.cuts else {})
        if work := _WORTH_PROGRESS.get(options.method):
            settings["progress"] = len(panel.codes) * len(self.given.sensor.states) ** 2 > work
        estimator: Any = fit_rates if options.time_column else _ESTIMATORS[options.method]
        if options.method == "robust" and panel.weights is not None and (panel.weights % 1).any():
            raise ValueError("--method robust needs whole weights: use --method fit")
        with in_the_files_terms(options, self.data, by_group):
            estimate = estimator(sensor=self.given.argument, pooled=True, **arguments, **settings)
        labels = estimate._labels | ({"problems": self.data.groups} if by_group else {})
        labels |= {"periods": period_names(options.cuts)} if options.cuts else {}
        estimate = replace(estimate, status=estimate.status | self.given.status, _labels=labels)
        test = self._untested(by_group) or goodness_of_fit(estimate=estimate, **arguments)
        if options.prevalence is None:
            return Fit(estimate, naive, test)
        at: Any = list(map(number, options.prevalence))
        if any(x is None or x < 0 or (x % 1 and not options.time_column) for x in at):
            raise ValueError(
                "--prevalence lists times since the first step, or whole steps, from 0"
            )
        return Fit(estimate, naive, test, prevalence(estimate=estimate, at=at or None, **arguments))

    def difference(self, pooled: Any, apart: Any) -> Difference:
        options, initial = self.options, self.chain["initial"]
        is_maximum = options.method in ("fit", "em") and not options.pseudocount
        if not is_maximum or options.clustered or isinstance(self.given.argument, Calibration):
            return by_errors(apart)
        if initial is not None and "known_coefficients" not in self.chain:
            return by_likelihood(apart, float(pooled.log_likelihood))
        if options.time_column or options.covariate:
            return by_errors(apart)
        chain, data = {"known": self.chain["known"]}, self._arguments(by_group=True)
        data["design"] = Design(self.chain.get("censored"))
        panel = prepare(sensor=self.given.argument, chain=chain, pooled=True, **data)
        return by_likelihood(apart, shared_maximum(panel, pooled.transition, apart))

    def _of_periods(self) -> dict[str, Any]:
        """Cuts are read as the column of times was. The estimator names periods by the numbers."""
        clock = self.data.panel.origins[0].clock
        assert clock is not None
        try:
            cuts = clock.steps.of(pd.Series(self.options.cuts)) / clock.unit
        except TableError:
            example = clock.steps.text(self.data.panel.times[0])
            raise ValueError(
                f"--cuts must be written as the times are, such as {example}"
            ) from None
        if (np.diff(cuts) <= 0).any():
            raise ValueError("--cuts must be in ascending order, with each time once")
        if _are_days(self.data.panel):
            cuts = pd.to_datetime(cuts, unit="D").round("ms")
        names = dict(zip(period_names(self.options.cuts), period_names(cuts), strict=True))
        held = {names.get(x, x): y for x, y in self.chain.get("known_coefficients", {}).items()}
        return {"cuts": cuts, "known_coefficients": held}

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.bincount(self.data.panel.groups)

    def _arguments(self, by_group: bool) -> dict[str, Any]:
        """Groups are a batch, in which empty sequences fill up the smaller ones."""
        panel = self.data.panel
        device = named_device(self.options.device, len(self.given.sensor.matrix))

        def shaped(values: np.ndarray) -> np.ndarray:
            if not by_group:
                return values
            table = np.zeros((len(self._sizes), self._sizes.max()), values.dtype)
            table[np.arange(table.shape[1]) < self._sizes[:, None]] = values
            return table

        codes: Any = panel.codes
        # A matrix takes the work to its device, but a calibration follows the symbols.
        if device.type != "cpu" and isinstance(self.given.argument, Calibration):
            codes = torch.from_numpy(codes).to(device)
        lengths, weights = shaped(panel.lengths), panel.weights
        y = Ragged(codes, lengths)
        if self.options.censored:  # so that the estimate knows them by their labels
            labels = present(symbols=codes_of(self.options, self.given.sensor))
            y = Ragged(panel.codes, lengths, labels)
        found: dict[str, Any] = {
            "y": y,
            "weights": None if weights is None else shaped(weights),
        }
        if panel.times is not None:
            found["times"] = times_of(panel, lengths)
        if self.given.score_columns:
            scores: Any = Ragged(panel.scores, lengths)
            found["y"] = Scores(scores)
        elif panel.covariates is not None:
            found["covariates"] = Ragged(panel.covariates, lengths, self.data.covariates)
        return found

    def _untested(self, by_group: bool) -> str | None:
        if self.options.method == "robust":
            return "this method does not assume independent errors"
        is_many = by_group and len(self._sizes) > _MOST_TESTED
        return f"there are over {_MOST_TESTED} groups" if is_many else None
