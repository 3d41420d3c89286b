import gc
import weakref

import pandas as pd
import pytest
import torch

from khmm_torch.study import trials

SMALL = ("X=2", "Y=2", "N=300", "trials=3", "methods=[MM,EM]")


@pytest.fixture
def fail(monkeypatch):
    """Makes the methods raise `message` wherever `when(method, batch, identity)` holds."""
    estimate = trials.estimate

    def arrange(message, when=lambda *_: True):
        def fragile(*arguments):
            if when(*arguments):
                raise RuntimeError(message)
            return estimate(*arguments)

        monkeypatch.setattr(trials, "estimate", fragile)

    return arrange


@pytest.fixture
def no_automatic_collection():
    gc.disable()
    yield
    gc.enable()


def results(folder):
    return pd.read_csv(folder / "results.csv")


@pytest.mark.slow
def test_a_study_without_any_result_fails_with_its_latest_cause_and_resumes(
    sweep, report, fail, tmp_path, capsys
):
    for attempt, cause in enumerate(["no luck", "bad\nluck", "worse luck"]):
        fail(cause)
        with pytest.raises(SystemExit, match=r"^1$"):
            sweep(*SMALL, f"out={tmp_path}", drawn=not attempt)
        line = capsys.readouterr().err.splitlines()[-1]
        assert line.startswith("khmm-sweep: every trial failed")
        assert f"RuntimeError: {' '.join(cause.split())}" in line
        assert results(tmp_path).error.tolist() == [f"RuntimeError: {cause}"] * 6
    report(tmp_path)
    assert "failed 6 times: RuntimeError: worse luck" in capsys.readouterr().out
    fail("", lambda *_: False)
    sweep(*SMALL, f"out={tmp_path}")
    assert results(tmp_path).rmse.count() == len(results(tmp_path)) == 6


def test_a_run_is_judged_by_all_that_it_asks_for(sweep, fail, tmp_path, capsys):
    sweep(*SMALL, "methods=MM", f"out={tmp_path}")
    before = results(tmp_path)
    fail("no luck")
    sweep(*SMALL, f"out={tmp_path}")
    assert "3 of 6 trials failed" in capsys.readouterr().err
    with pytest.raises(SystemExit, match=r"^1$"):
        sweep(*SMALL, "methods=EM", "shards=2", "shard=1", f"out={tmp_path}")
    sweep(*SMALL, "shards=5", "shard=4", f"out={tmp_path}")
    assert results(tmp_path).rmse.dropna().tolist() == before.rmse.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["--multirun", "hydra.mode=MULTIRUN"])
def test_a_multirun_fails_after_its_other_jobs_have_run(sweep, fail, tmp_path, capsys, mode):
    fail("no luck", lambda method, *_: method.name == "MM")
    with pytest.raises(SystemExit, match=r"^1$"):
        sweep(mode, *SMALL[:-1], "methods=MM,EM", f"out={tmp_path}")
    assert "RuntimeError: no luck" in capsys.readouterr().err.splitlines()[-1]
    assert results(tmp_path).groupby("method").rmse.count().to_dict() == {"MM": 0, "EM": 3}


@pytest.mark.usefixtures("no_automatic_collection")
def test_nothing_of_a_failed_attempt_lives_during_the_next(sweep, tmp_path, monkeypatch):
    held, alive = [], []

    def allocate():
        work = torch.zeros(9)
        held.append(weakref.ref(work))
        error = MemoryError()  # a variable, so that its traceback and this frame form a cycle
        raise error

    def greedy(method, batch, identity):
        alive.append(sum(x() is not None for x in held))
        if len(batch.trials) > 1 and batch.y.shape[1] == 301:
            loop = [torch.zeros(9)]
            loop.append(loop)
            held.append(weakref.ref(loop[0]))
        try:
            allocate()
        except MemoryError as error:
            raise RuntimeError("out of memory") from error

    monkeypatch.setattr(trials, "estimate", greedy)
    monkeypatch.setattr("khmm_torch.study.runner._warm_up", lambda *_: None)
    with pytest.raises(SystemExit):
        sweep(*SMALL, f"out={tmp_path}")
    assert alive == [0] * 8


@pytest.mark.usefixtures("no_automatic_collection")
def test_no_batch_outlives_its_turn_or_its_failed_job(sweep, tmp_path, monkeypatch):
    held, alive, simulate = [], [], trials.simulate

    def watched(identity, numbers, size, *others):
        alive.append(sum(x() is not None for x in held))
        batch = simulate(identity, numbers, size, *others)
        held.append(weakref.ref(batch.y))
        if size == 200:
            raise ValueError("no room")
        return batch

    monkeypatch.setattr(trials, "simulate", watched)
    monkeypatch.setattr(trials, "run_method", lambda *_: [])
    monkeypatch.setattr("khmm_torch.study.runner._warm_up", lambda *_: None)
    with pytest.raises(SystemExit, match=r"^2$"):
        sweep("--multirun", "X=2", "Y=2", "N=200,300", "trials=3", "batch=1", f"out={tmp_path}")
    assert alive == [0] * 4
