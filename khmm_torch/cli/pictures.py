"""The pictures of khmm-fit. Each carries the verdict and the flags, since it travels alone."""

import math
import warnings
from pathlib import Path
from typing import Any

from khmm_torch.cli.answer import Answer, where_shown
from khmm_torch.results.display import caption
from khmm_torch.runtime.storage import atomically
from khmm_torch.runtime.text import printable

_MOST_PANELS, _ACROSS = 12, 3
_PANEL_INCHES = (6, 5)


def save_picture(path: Path, answer: Answer, estimate: Any) -> None:
    figure = estimate.plot()
    titles = ["All groups as one"] * ("groups" in answer) + _where(answer, answer)
    _save(figure, path, _captioned(figure.axes[0], answer, *titles))


def save_prevalence(path: Path, answer: Answer, table: Any) -> None:
    figure, titles = table.plot(), ["All groups as one"] * ("groups" in answer)
    _save(figure, path, _captioned(figure.axes[0], answer, *titles))


def save_groups(path: Path, answer: Answer, estimates: Any) -> None:
    from matplotlib.figure import Figure

    shown = list(answer["groups"].items())[:_MOST_PANELS]
    across, down = min(len(shown), _ACROSS), math.ceil(len(shown) / _ACROSS)
    size = (_PANEL_INCHES[0] * across, _PANEL_INCHES[1] * down)
    figure = Figure(figsize=size, layout="constrained")
    for i, (name, fit) in enumerate(shown):
        estimates[i].plot(ax=(ax := figure.add_subplot(down, across, i + 1)))
        _captioned(ax, fit, printable(f"Group {name}"), *_where(answer, fit))
    rest = f" The first {len(shown)} are shown." * (len(answer["groups"]) > len(shown))
    figure.suptitle(answer["group_test"]["verdict"] + rest)
    _save(figure, path, answer["group_test"]["verdict"])


def _where(answer: Answer, fit: Answer) -> list[str]:
    return [f"At {where_shown(fit)}"] * ("covariates" in answer)


def _captioned(ax: Any, fit: Answer, *titles: str) -> str:
    caption(ax, fit["status"], *titles, f"Fit test: {fit['goodness_of_fit']['verdict']}")
    return str(ax.get_title("left"))


def _save(figure: Any, path: Path, description: str) -> None:
    with atomically(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format="png", dpi=150, metadata={"Description": description})
