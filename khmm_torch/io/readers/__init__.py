"""One reader for each layout of observations, and the choice among them."""

from khmm_torch.io.readers.array import ArrayReader
from khmm_torch.io.readers.flows import FlowReader
from khmm_torch.io.readers.lines import LineReader
from khmm_torch.io.readers.long import LongReader
from khmm_torch.io.readers.protocol import Reader
from khmm_torch.io.readers.strings import StringReader
from khmm_torch.io.readers.wide import WideReader
from khmm_torch.io.source import Source

READERS: tuple[type[Reader], ...] = (
    ArrayReader,
    FlowReader,
    StringReader,
    LongReader,
    LineReader,
    WideReader,
)
"""The most particular first. The last takes any table."""


def reader_for(source: Source) -> Reader:
    return next(filter(None, (reader.recognise(source) for reader in READERS)))
