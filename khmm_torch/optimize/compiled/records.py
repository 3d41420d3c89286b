"""What the compiled search takes, gives, and works in."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float64, Int64

from khmm_torch.optimize.objective import CompiledObjective


class Model(NamedTuple):
    """A quadratic model of the objective around θ, and room for finding its feasible maximum.

    `diagonal` is a positive stand-in for the curvature's, and `step` leads to that maximum.
    """

    size: int
    width: int
    free: Bool[np.ndarray, " n"]
    theta: Float64[np.ndarray, " n"]
    gradient: Float64[np.ndarray, " n"]
    curvature: Float64[np.ndarray, "n n"]
    diagonal: Float64[np.ndarray, " n"]
    step: Float64[np.ndarray, " n"]
    slope: Float64[np.ndarray, " n"]  # the model's gradient after the step
    active: Bool[np.ndarray, " n"]
    kept: Bool[np.ndarray, " n"]  # active entries that may not be released
    wrong: Bool[np.ndarray, " n"]
    pivots: Int64[np.ndarray, " n"]
    moving: Int64[np.ndarray, " n"]
    factor: Float64[np.ndarray, "n n"]
    reduced: Float64[np.ndarray, " n"]


class Problems(NamedTuple):
    """`theta` holds the starts, and then the ends. The last two fields are a `Memory`."""

    free: Bool[np.ndarray, "problems n"]
    steps: Float64[np.ndarray, " problems"]
    theta: Float64[np.ndarray, "problems n"]
    value: Float64[np.ndarray, " problems"]
    visits: Float64[np.ndarray, "problems n"]
    iterations: Int64[np.ndarray, " problems"]
    converged: Bool[np.ndarray, " problems"]
    known_value: Float64[np.ndarray, " problems"]
    curvature: Float64[np.ndarray, "problems n n"]


class Search(NamedTuple):
    objective: CompiledObjective
    problems: Problems
    model: Model
    tolerance: float
    max_iterations: int
    warm_up_steps: int
    gradient: Float64[np.ndarray, " n"]  # at the point last tried
    momentum: Float64[np.ndarray, " n"]  # the factors by which EM last changed θ
