"""That the benchmark compares like with like. Nothing here depends on a time."""

import json
import sys

import pytest
from reference import doubts_allowed

from benchmarks import cases, command, meter


@doubts_allowed
def test_the_benchmark_records_accuracy_beside_time(tmp_path, monkeypatch):
    monkeypatch.setattr(
        cases, "isolated", lambda function, *arguments, threads=1: function(*arguments)
    )
    monkeypatch.setattr(cases, "find_spec", lambda name: None)
    monkeypatch.setattr(meter, "_ENOUGH_SECONDS", 0)
    monkeypatch.setattr(
        sys, "argv", ["benchmark", "cases=[speed,gradients]", "scale=0.03", f"out={tmp_path}"]
    )
    command.main()
    peer, _, fit, *_ = json.loads((tmp_path / "benchmark.json").read_text())["tables"]["speed"]
    assert 0 < fit["gain"] < 1
    assert fit["rmse"] == pytest.approx(peer["rmse"], rel=0.1)
    assert fit["ratio"] == peer["seconds"] / fit["seconds"]
