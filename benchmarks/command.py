"""Running the benchmark's cases, and storing their figures."""

import json
from importlib.util import find_spec
from pathlib import Path

from omegaconf import DictConfig

from benchmarks.cases import NAMES, Cases
from khmm_torch.data.arguments import non_negative
from khmm_torch.inference.device_choice import named_device
from khmm_torch.runtime.storage import write_text
from khmm_torch.runtime.text import aligned
from khmm_torch.study.launch import run_with_hydra
from khmm_torch.study.runner import environment

_FORMAT_VERSION = 1
_STATES = 5  # of most cases


def run_benchmark(config: DictConfig) -> None:
    names = [config.cases] if isinstance(config.cases, str) else list(config.cases)
    if unknown := [name for name in names if name not in NAMES]:
        raise ValueError(f"unknown case {unknown[0]!r}: cases are {', '.join(NAMES)}")
    if not (find_spec("hmmlearn") and find_spec("threadpoolctl")):
        raise ValueError('the benchmark needs its extra: pip install ".[benchmark]"')
    device, out = named_device(config.device, _STATES), Path(config.out)
    cases, tables = Cases(str(device), non_negative(config.scale, "scale"), config.baseline), {}
    out.mkdir(parents=True, exist_ok=True)
    for name in names:
        print(f"\n{name}" + f" (at scale {config.scale})" * (config.scale != 1), flush=True)
        rows = tables[name] = list(getattr(cases, name)())
        columns = list(dict.fromkeys(key for row in rows for key in row))[1:]
        cells = (
            [row["work"], *(_shown(row[key]) if key in row else "" for key in columns)]
            for row in rows
        )
        print(aligned([["work", *columns], *cells]), flush=True)
        record = {
            "version": _FORMAT_VERSION,
            "scale": config.scale,
            **environment(device),
            "tables": tables,
        }
        write_text(out / "benchmark.json", json.dumps(record, indent=1))
    print(f"\nfigures: {out / 'benchmark.json'}")


def _shown(figure: float) -> str:
    return str(figure) if isinstance(figure, int) else f"{figure:.4g}"


def main() -> None:
    run_with_hydra("benchmark", "benchmark", run_benchmark)
