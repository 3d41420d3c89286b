"""An estimator as a `torch.nn.Module`."""

from typing import Any, Literal

import torch
from jaxtyping import Float
from torch import Tensor, nn

from khmm_torch.arguments import as_tensor, device_of, float_type, probabilities
from khmm_torch.estimators import methods
from khmm_torch.estimators.estimate import Estimate
from khmm_torch.model import ArrayLike, Observations

_METHODS = ("fit", "two_step", "method_of_moments")


class TransitionEstimator(nn.Module):
    """Maps observations to an `Estimate`. `options` go to the estimator that `method` names.

    The sensor, `initial` and `known` are buffers. With `learn_sensor` the sensor is a parameter
    instead, stored as logits so that it stays stochastic; its zeros stay zero. Leave the sensor out
    to pass `Evidence`.
    """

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
        self.method, self.options, device = method, options, device_of(sensor=sensor)
        if sensor is not None:
            sensor = probabilities(sensor, "sensor", 2, device).to(float_type(sensor))
        for name, value in {"given_sensor": sensor, "initial": initial, "known": known}.items():
            if isinstance(value, nn.Parameter):
                self.register_parameter(name, value)
            else:
                own = (
                    None
                    if value is None
                    else as_tensor(value, name).detach().to(device, float_type(value), copy=True)
                )
                self.register_buffer(name, own)
        logits = None
        if learn_sensor:
            given = self.get_buffer("given_sensor")
            logits = nn.Parameter(given.where(given > 0, 1).log())
        self.sensor_logits = logits

    @property
    def sensor(self) -> Float[Tensor, "*batch X Y"] | None:
        given: Any = self.given_sensor
        if self.sensor_logits is None:
            return given
        return self.sensor_logits.where(given > 0, -torch.inf).softmax(-1)

    def forward(self, y: Observations, lengths: ArrayLike | None = None) -> Estimate:
        estimator = getattr(methods, self.method)
        return estimator(
            y, self.sensor, self.initial, lengths=lengths, known=self.known, **self.options
        )

    def extra_repr(self) -> str:
        return ", ".join(f"{k}={v!r}" for k, v in {"method": self.method, **self.options}.items())
