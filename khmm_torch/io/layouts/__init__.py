"""Finding the layout of a table of observations, and so its columns' roles, from its first rows."""

from khmm_torch.io.layouts.flows import flows, square
from khmm_torch.io.layouts.histories import histories
from khmm_torch.io.layouts.layout import Layout
from khmm_torch.io.layouts.long import lines, long
from khmm_torch.io.layouts.wide import wide
from khmm_torch.io.source import Source


def find_layout(source: Source) -> Layout:
    """The most particular is tried first. Each raises if the table nearly has it."""
    found = (layout(source) for layout in (square, flows, histories, long, lines))
    return next(filter(None, found), None) or wide(source)
