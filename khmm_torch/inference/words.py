"""Every word of one length, as short sequences, for the fit test and the window counts."""

import torch
from jaxtyping import Int
from torch import Tensor

from khmm_torch.data.sequences import Sequences, code_type, of_rows
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.markov.parameters import Derivatives, Order, Parameters
from khmm_torch.runtime.batches import each
from khmm_torch.runtime.devices import CPU


def spell(symbols: int, length: int) -> Int[Tensor, "words length"]:
    """In lexicographic order."""
    powers = symbols ** torch.arange(length - 1, -1, -1, device=CPU)
    digits = torch.arange(symbols**length, device=CPU)[:, None] // powers % symbols
    return digits.to(code_type(symbols))


def every_word(symbols: int, length: int) -> Sequences:
    """A problem for each word."""
    return of_rows(spell(symbols, length)[:, None])


def score_words(model: Parameters, words: Sequences) -> Derivatives:
    """The value and score of each problem of `words`, under one model on the CPU."""
    copies = each(lambda x: x.expand(len(words.starts), -1, -1), model)
    return forward_backward(copies, words, Order.SCORE)
