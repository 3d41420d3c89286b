"""Another checkout of this package as the peer. Each has a process, and they take turns."""

import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks import everyday
from benchmarks.meter import Figures, Turns, compared

_SECONDS, _LEAST_TURNS, _MOST_TURNS = 10, 5, 40


def against(checkout: Path, scale: float) -> Iterator[Figures]:
    if not (checkout / "khmm_torch").is_dir():
        raise ValueError(f"baseline must name a checkout of this package, which {checkout} is not")
    with _timer(Path(__file__).parents[1], scale) as ours, _timer(checkout, scale) as theirs:
        for place, name in enumerate(everyday.CALLS):
            ours(place), theirs(place)  # these compile
            turns = Turns()
            while len(turns) < _LEAST_TURNS or (
                sum(map(sum, turns)) < _SECONDS * scale and len(turns) < _MOST_TURNS
            ):
                turns.append((ours(place), theirs(place)))
            yield {"work": name, **compared(turns, statistics.median, 1)}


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
