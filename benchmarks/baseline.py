"""Another checkout of this package as the peer. Each has its processes, and they take turns."""

import math
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks import everyday
from benchmarks.meter import Figures, Turns, compared

_SECONDS, _LEAST_TURNS, _MOST_TURNS = 10, 6, 40
_PAIRS = 3  # of processes, since the same code can be a tenth slower in one than in the next


def against(checkout: Path, scale: float) -> Iterator[Figures]:
    if not (checkout / "khmm_torch").is_dir():
        raise ValueError(f"baseline must name a checkout of this package, which {checkout} is not")
    with ExitStack() as stack:
        pairs = [
            [stack.enter_context(_timer(x, scale)) for x in (Path(__file__).parents[1], checkout)]
            for _ in range(math.ceil(_PAIRS * min(scale, 1)))
        ]
        for place, name in enumerate(everyday.CALLS):
            for ours, theirs in pairs:
                ours(place), theirs(place)  # these compile
            turns = Turns()
            while len(turns) < _LEAST_TURNS or (
                sum(map(sum, turns)) < _SECONDS * scale and len(turns) < _MOST_TURNS
            ):
                ours, theirs = pairs[len(turns) % len(pairs)]
                turns.append((ours(place), theirs(place)))
            # A shared host changes its pace within seconds, so each turn has its own ratio.
            ratio = statistics.median(peer / seconds for seconds, peer in turns)
            yield {"work": name, **compared(turns, statistics.median, 1), "ratio": ratio}


@contextmanager
def _timer(checkout: Path, scale: float) -> Iterator[Callable[[int], float]]:
    command = [sys.executable, "-P", everyday.__file__, str(scale)]
    settings = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(checkout.resolve())}
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=settings, text=True) as process:

        def seconds(place: int) -> float:
            assert process.stdout
            print(place, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds
