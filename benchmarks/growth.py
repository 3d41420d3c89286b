"""How a call's time changes with more threads and more data. Both sides take turns."""

import statistics
from functools import partial

import torch

from benchmarks.meter import Figures, compared, in_turns, take_turns
from benchmarks.tools import TOOLS, Job, paper_trials
from khmm_torch.runtime.batches import take

_TURNS = 15  # on a shared host, both cores are seldom free at once


def on_two_threads(job: Job) -> Figures:
    batch = paper_trials(job.states, job.trials, job.steps, torch.device(job.device))

    def run(threads: int) -> None:
        torch.set_num_threads(threads)
        TOOLS[job.tool](batch)

    turns = take_turns(partial(run, 2), partial(run, 1), _TURNS)[1]
    undisturbed = compared(turns, min, job.trials)["ratio"]
    return compared(turns, statistics.median, job.trials) | {"ratio_of_fastest": undisturbed}


def against_tenths(job: Job) -> Figures:
    """The peer is a call on a tenth of the trials, or of the only one: the mean of all ten."""
    batch, tool = paper_trials(5, job.trials, job.steps, torch.device(job.device)), TOOLS[job.tool]
    if job.trials > 1:
        shares = torch.arange(job.trials).chunk(10)
        tenths = [batch._replace(y=batch.y[x], truth=take(batch.truth, x)) for x in shares]
    else:
        tenths = [batch._replace(y=y) for y in batch.y.chunk(10, 1)]
    figures = in_turns(partial(tool, batch), lambda: list(map(tool, tenths)))[1]
    seconds, tenth = figures["seconds"], figures["peer_seconds"] / len(tenths)
    return {"seconds": seconds, "peer_seconds": tenth, "ratio": seconds / tenth}
