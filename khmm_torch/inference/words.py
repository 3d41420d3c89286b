"""Every word of one length, as short sequences, for the window counts."""

from khmm_torch.data.sequences import Sequences, of_rows, spell
from khmm_torch.inference.forward_backward import forward_backward
from khmm_torch.markov.parameters import Derivatives, Order, Parameters
from khmm_torch.runtime.batches import each, flat


def every_word(symbols: int, length: int) -> Sequences:
    """A problem for each word."""
    return of_rows(spell(symbols, length)[:, None])


def score_words(models: Parameters, words: Sequences, with_emissions: bool = False) -> Derivatives:
    """The value and score of each problem of `words`, under each model on the CPU in turn."""
    count, size = models.emissions.shape[:-2].numel(), len(words.starts)
    copies = each(lambda x: flat(x.unsqueeze(-3), (count, size), 2), models)
    words = words.arranged(lambda x: x.repeat(count, 1))
    return forward_backward(copies, words, Order.SCORE, with_emissions)
