"""An estimate as a frame with a row for each entry."""

from typing import Any

import numpy as np

from khmm_torch.results.display import status_names


def as_frame(estimate: Any, level: float) -> Any:
    import pandas as pd

    name = "rate" if estimate._has_rates else "probability"
    numbers = (estimate.model[0], estimate.stderr, *estimate.interval(level))
    *problem, origin, target = np.indices(numbers[0].shape).reshape(numbers[0].ndim, -1)
    control = {"control": problem.pop()} if estimate._controls else {}
    columns: dict[str, Any] = {f"problem_{axis}": x for axis, x in enumerate(problem)}
    if len(problem) == 1:
        names = estimate._labels.get("problems")
        columns = {"problem": pd.Index(names)[problem[0]] if names else problem[0]}
    states = pd.Index(estimate.states)
    columns |= control | {"from": states[origin], "to": states[target]}
    pairs = zip((name, "stderr", "lower", "upper"), numbers, strict=True)
    columns |= {heading: x.detach().double().numpy(force=True).ravel() for heading, x in pairs}
    flags = np.array(list(map(status_names, estimate.status.flatten().tolist())))
    frame = pd.DataFrame(columns | {"status": flags.repeat(len(origin) // len(flags))})
    return frame[origin != target].reset_index(drop=True) if estimate._has_rates else frame
