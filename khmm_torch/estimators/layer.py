"""An estimator as a `torch.nn.Module`."""

from __future__ import annotations  # help() then shows the short names of the types

from typing import Any, Literal

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.distributions import Distribution

from khmm_torch.data.arguments import as_tensor, device_of, float_type, probabilities
from khmm_torch.data.labels import StateOrder
from khmm_torch.data.naming import with_labels
from khmm_torch.data.observations import ArrayLike, Observations
from khmm_torch.data.translation import translated
from khmm_torch.estimators.fit import fit
from khmm_torch.estimators.moments.estimator import method_of_moments
from khmm_torch.estimators.two_step import two_step
from khmm_torch.results.estimate import Estimate
from khmm_torch.runtime.eager import eager

_METHODS: dict[str, Any] = {f.__name__: f for f in (fit, two_step, method_of_moments)}


class TransitionEstimator(nn.Module):
    """An estimator as a module, which maps observations to a differentiable `Estimate`.

    The sensor, `initial` and `known` are buffers, so they follow `.to()` and `state_dict()`.

    Args:
        sensor: Shape (..., X, Y). Leave it out to pass `Evidence`.
        initial: Shape (..., X), as for the estimators.
        method: The estimator: `"fit"`, `"two_step"` or `"method_of_moments"`.
        known: Shape (..., X, X), as for the estimators.
        learn_sensor: Whether the sensor is a parameter. It is stored as logits, so that it stays
            stochastic, and its zeros stay zero.
        **options: Further keywords for the estimator, such as `pooled`.

    Examples:
        >>> import khmm_torch as khmm
        >>> model = khmm.random_hmm(3, 4, seed=0)
        >>> layer = khmm.TransitionEstimator(model.sensor, learn_sensor=True)
        >>> layer(khmm.sample(model, 5000, seed=1)).transition[0, 0].backward()
        >>> layer.sensor_logits.grad.shape
        torch.Size([3, 4])
    """

    @eager
    def __init__(
        self,
        sensor: ArrayLike | None = None,
        initial: ArrayLike | None = None,
        *,
        method: Literal["fit", "two_step", "method_of_moments"] = "fit",
        known: ArrayLike | None = None,
        learn_sensor: bool = False,
        **options: Any,
    ) -> None:
        super().__init__()
        if method not in _METHODS:
            raise ValueError(f"method must be one of {', '.join(_METHODS)}, not {method!r}")
        if learn_sensor and sensor is None:
            raise ValueError("learn_sensor needs a sensor to start from")
        if isinstance(sensor, Distribution):
            raise TypeError(
                "a distribution has no place in a module's state: keep its parameters in your own "
                "module, and call fit with it, or pass Evidence here"
            )
        self.method, self.options, device = method, options, device_of(sensor=sensor)
        self._order, (_, sensor, self._labels, _) = StateOrder(), translated(None, sensor)
        sensor, initial, known = self._order.align(sensor=sensor, initial=initial, known=known)
        if sensor is not None:
            sensor = probabilities(sensor, "sensor", 2, device).to(float_type(sensor))
        for name, value in {"given_sensor": sensor, "initial": initial, "known": known}.items():
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
                continue
            if value is not None:
                value = as_tensor(value, name).detach().to(device, float_type(value), copy=True)
            self.register_buffer(name, value)
        given: Any = self.given_sensor
        self.sensor_logits = nn.Parameter(given.where(given > 0, 1).log()) if learn_sensor else None

    @property
    def sensor(self) -> Float[Tensor, "*batch X Y"] | None:
        """The sensor in use, of shape (..., X, Y): as given, or as learnt so far."""
        given: Any = self.given_sensor
        if self.sensor_logits is None:
            return given
        return self.sensor_logits.where(given > 0, -torch.inf).softmax(-1)

    @eager
    def forward(
        self,
        y: Observations,
        lengths: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        covariates: ArrayLike | None = None,
        controls: ArrayLike | None = None,
    ) -> Estimate:
        """Fit the observations.

        Args:
            y: Symbols of shape (..., steps), a list of sequences, a long frame, or `Evidence`.
            lengths: Each sequence's length, of shape (...), where `y` is padded.
            weights: One per sequence, of shape (...): it counts that many times.
            covariates: As for `fit`.
            controls: As for `fit`.

        Returns:
            The estimator's result, whose `transition` has shape (..., X, X).

        Examples:
            >>> import khmm_torch as khmm
            >>> layer = khmm.TransitionEstimator([[1, 0], [0, 1]])
            >>> layer([0, 1, 0, 1, 9], lengths=4).transition.tolist()
            [[0.0, 1.0], [1.0, 0.0]]
        """
        (y,) = getattr(self, "_order", StateOrder()).align(y=y)  # a pickle may have none
        beside = {"weights": weights, "covariates": covariates, "controls": controls}
        options = self.options | {name: x for name, x in beside.items() if x is not None}
        given = {"lengths": lengths, "known": self.known}
        if (sensor := self.sensor) is not None and (labels := getattr(self, "_labels", None)):
            sensor = with_labels(sensor.view_as(sensor), labels)
        return _METHODS[self.method](y, sensor, self.initial, **given, **options)

    def extra_repr(self) -> str:
        """The method and its options, as printing the module shows them."""
        return ", ".join(f"{k}={v!r}" for k, v in {"method": self.method, **self.options}.items())
