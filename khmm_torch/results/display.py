"""An estimate as text and as a picture."""

import textwrap
from collections.abc import Sequence
from operator import getitem
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from khmm_torch.data.classes import dropped_note
from khmm_torch.data.naming import coefficient_names
from khmm_torch.results.alternatives import as_tables
from khmm_torch.results.derived import Derived, with_interval
from khmm_torch.runtime.text import aligned, distribution, figures, printable
from khmm_torch.runtime.threads import exclusive
from khmm_torch.status import MEANINGS, Status

MOST_STATES = 12
"""Larger matrices are printed without errors, which would take long to compute."""
_MOST_PROBLEMS = 8  # of a batch, so that printing it takes less than a screen
_LONGEST_LABEL, _LONGEST_UPRIGHT_LABEL = 24, 7  # characters that fit the margin, and one cell
_DARK = 0.6  # a probability whose colour needs white text
_CHARACTERS_PER_INCH = 14  # of a caption
_WIDEST_CELL = 9  # characters that fit a cell of the plot at the usual size of type


def status_names(status: int) -> str:
    return "|".join(str(member.name) for member in Status(status)) or "OK"


def names_of(estimate: Any, axis: str = "states", size: int = 0) -> list[str]:
    return [printable(str(x)) for x in estimate._along(axis, size or estimate.model[0].shape[-1])]


def notes(estimate: Any, labels: Sequence[str]) -> list[str]:
    """One problem's flags in words."""
    lines = []
    for member in Status(int(estimate.status)):
        meaning = MEANINGS[member]
        if member is Status.ROW_WITHOUT_EVIDENCE:
            places = estimate.rows_without_evidence.nonzero().tolist()
            rows = [" under control ".join([labels[i], *map(str, k)]) for *k, i in places]
            meaning += f" (state {', '.join(rows)})"
        lines.append(f"{member.name}: {meaning}")
    return lines


def describe(estimate: Any, with_errors: bool, with_alternatives: bool) -> str:
    if estimate.status.ndim:
        return describe_batch(estimate)
    estimate, covariates = estimate._for_display()
    labels = names_of(estimate)
    matrices = [estimate.transition, estimate.stderr] if with_errors else [estimate.transition]
    entries = torch.stack(matrices, -1)
    if estimate._controls:
        shown = enumerate(entries[:_MOST_PROBLEMS])
        tables = [f"Control {k}:\n{aligned(_rows(labels, x))}" for k, x in shown]
        tables += ["..."] * (len(entries) > _MOST_PROBLEMS)
    else:
        stationary = ["stationary", *distribution(estimate.stationary.tolist())]
        tables = [aligned([*_rows(labels, entries), stationary])]
    if estimate.coefficients is not None:
        tables[0] = f"At covariates of {covariates}:\n" + tables[0]
    tables += further_tables(estimate, "odds_ratios") if with_errors else []
    if with_alternatives and estimate._alternatives:
        tables += as_tables(estimate._alternatives.in_words(), labels)
    return "\n".join([heading(estimate), "\n\n".join(tables), *notes(estimate, labels)])


def _rows(labels: list[str], entries: Float[Tensor, "X X figures"]) -> list[list[str]]:
    rows = [["from \\ to", *labels]]
    for label, cells in zip(labels, entries.tolist(), strict=True):
        rows.append([label, *(" ± ".join(figures(*cell, *cell[1:])) for cell in cells)])
    return rows


def heading(estimate: Any) -> str:
    return (
        f"Estimate by {estimate.method}: log-likelihood {estimate.log_likelihood.item():.3f}, "
        f"iterations {int(estimate.iterations)}, status {status_names(int(estimate.status))}"
    )


def further_tables(estimate: Any, ratios: str) -> list[str]:
    """Of the covariates' effects, and of a custom model's parameters."""
    tables, states = [], names_of(estimate)
    if estimate.coefficients is not None:
        found, title = estimate.derive(ratios), ratios[:-1].replace("_", " ")
        shown = (found.stderr != 0) | (found.value != 1)
        names = [printable(str(x)) for x in coefficient_names(estimate._labels, len(shown))]
        titles = ["covariate: from → to", title]
        tables.append(listed(titles, columns(found), shown, "{}: {} → {}", names, states, states))
    if estimate.initial_coefficients is not None:
        found = estimate.derive("initial_odds_ratios")
        titles, shown = ["covariate: first state", "odds ratio"], found.stderr != 0
        tables.append(listed(titles, columns(found), shown, "{}: {}", names, states))
    if estimate.parameters is not None:
        found = estimate.derive("parameters")
        shown = torch.ones_like(found.value, dtype=torch.bool)
        tables.append(
            listed(["parameter", "value"], columns(found), shown, "{}", range(len(shown)))
        )
    if dropped := estimate._labels.get("dropped"):
        tables.append(f"Note: {printable(dropped_note(dropped))}.")
    return list(filter(None, tables))


def columns(found: Derived) -> Sequence[Tensor]:
    return found.value, found.stderr, *found.interval()


def listed(
    titles: list[str],
    numbers: Sequence[Tensor],
    shown: Bool[Tensor, "*shape"],
    name: str,
    *axes: Sequence[object],
) -> str:
    """A row for each entry that is shown: its labels put into `name`, its error and interval."""
    cells = torch.stack([x.detach() for x in numbers], -1)[shown].tolist()
    pairs = zip(shown.nonzero().tolist(), cells, strict=True)
    rows = [
        [name.format(*map(getitem, axes, place)), *with_interval(*cell)] for place, cell in pairs
    ]
    return aligned([[*titles, "stderr", "95% interval"], *rows]) if rows else ""


def describe_batch(estimate: Any) -> str:
    fields = (estimate.log_likelihood, estimate.iterations, estimate.status)
    shown = zip(*(field.flatten()[:_MOST_PROBLEMS].tolist() for field in fields), strict=True)
    rows = [["problem", "log-likelihood", "iterations", "status"]]
    names = names_of(estimate, "problems", min(estimate.status.numel(), _MOST_PROBLEMS))
    for name, (value, iterations, status) in zip(names, shown, strict=False):
        rows.append([name, f"{value:.3f}", str(iterations), status_names(status)])
    lines = [
        f"Estimate by {estimate.method}: a batch {tuple(estimate.status.shape)} of chains with "
        f"{estimate.model[0].shape[-1]} states, {int(estimate.status.count_nonzero())} flagged. "
        "Index it to see one.",
        aligned(rows),
    ]
    return "\n".join(lines + ["..."] * (estimate.status.numel() > _MOST_PROBLEMS))


def caption(ax: Any, status: int, *lines: str) -> None:
    """Above the picture, so that a doubtful estimate does not travel without its flags."""
    names = status_names(status).replace("|", ", ") if status else "none"
    flags = [f"Flags: {names}"] * bool(status or lines)
    box = ax.get_position()
    width = max(int(_CHARACTERS_PER_INCH * box.width * ax.figure.bbox.width / ax.figure.dpi), 20)
    if text := "\n".join(textwrap.fill(line, width) for line in (*lines, *flags)):
        colour = "firebrick" if status else "black"
        ax.set_title(text, loc="left", fontsize=8, color=colour, parse_math=False)


def new_axes(inches: tuple[float, float] = (6.4, 4)) -> Any:
    from matplotlib.figure import Figure

    return Figure(figsize=inches, layout="constrained").subplots()


def legend(ax: Any, lines: list[Any], labels: Sequence[object], title: str) -> None:
    texts = ax.legend(lines, ["x"] * len(lines), title=title).texts
    for text, name in zip(texts, checked_labels(labels, len(lines)), strict=True):
        text.set(text=name, parse_math=False)  # a legend would drop a name that begins with _


def checked_labels(labels: Sequence[object], states: int) -> list[str]:
    """Cut to a length that fits a picture."""
    names = [printable(str(label)) for label in labels]
    if len(names) != states:
        raise ValueError(f"labels has {len(names)} items, but there are {states} states")
    return [x if len(x) <= _LONGEST_LABEL else x[: _LONGEST_LABEL - 1] + "…" for x in names]


@exclusive()
def heat_map(
    transition: Float[Tensor, "X X"],
    stderr: Float[Tensor, "X X"],
    status: int,
    labels: Sequence[object],
    ax: Any,
    *titles: str,
) -> Any:
    states = len(transition)
    names = checked_labels(labels, states)
    side = min(2.2 + 0.75 * states, 11)
    ax = ax or new_axes((side + 1, side))
    image = ax.imshow(transition.double().numpy(), vmin=0, vmax=1, cmap="Blues")
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="probability ± standard error")
    crowded = max(map(len, names)) > _LONGEST_UPRIGHT_LABEL or states > MOST_STATES
    slanted = {"rotation": 45, "ha": "right"} if crowded else {}
    ax.set_xticks(range(states), names, parse_math=False, **slanted)
    ax.set_yticks(range(states), names, parse_math=False)
    ax.set(xlabel="to state", ylabel="from state")
    caption(ax, status, *titles)
    if states <= MOST_STATES:
        for i, j in torch.ones_like(transition).nonzero().tolist():
            colour = "white" if transition[i, j] > _DARK else "black"
            error = stderr[i, j].item()
            texts = figures(transition[i, j].item(), error, error, usual=3)
            size = 9 * min(1, _WIDEST_CELL / len(texts[0]))
            ax.text(j, i, "\n±".join(texts), ha="center", va="center", color=colour, fontsize=size)
    return ax.figure
