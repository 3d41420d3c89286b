"""How seldom a GPU is called and waited for, and that the stand-in counts what a GPU would."""

import itertools

import kernels
import pandas as pd
import pytest
import torch
from reference import NAN, close, doubts_allowed, simulate

import khmm_torch as khmm
from benchmarks import on_gpu, waits
from benchmarks.stand_in import DEVICE, stand_in
from khmm_torch.runtime.batches import each
from khmm_torch.study import systems, trials
from khmm_torch.study.calls import METHODS
from khmm_torch.study.identity import Identity

pytestmark = [kernels.needs_triton, doubts_allowed]


@pytest.fixture
def device():
    with stand_in() as mode:
        yield mode


def there(record):
    return each(lambda x: x.to(DEVICE), record)


@pytest.mark.parametrize(
    ("work", "copies", "uploads"),
    [
        (lambda x: (x + 1).sum(), 0, 0),
        (lambda x: (x.cpu(), x.tolist(), x[0].item(), bool(x.any())), 4, 0),
        (lambda x: (x[x > 0], x.nonzero(), x.equal(x), x.diag().add(1).inverse()), 4, 0),
        (lambda x: (x[torch.tensor([0])], torch.tensor([1.0], device=x.device)), 0, 2),
    ],
)
def test_the_stand_in_counts_every_kind_of_wait(device, work, copies, uploads):
    x = there(torch.arange(1.0, 4))
    tally = device.counted(lambda: work(x))
    assert (tally.copies, tally.uploads) == (copies, uploads)


@pytest.mark.parametrize(
    "work", [lambda x: x + torch.ones(3), lambda x: torch.ones(3)[x > 1], lambda x: x.numpy()]
)
def test_the_stand_in_refuses_what_a_gpu_would(device, work):
    with pytest.raises((RuntimeError, TypeError), match="device"):
        work(there(torch.arange(1.0, 4)))


@pytest.mark.slow
@pytest.mark.skipif(kernels.DEVICE.type == "cuda", reason="needs the interpreter")
def test_counts_and_results_are_those_with_the_kernels_themselves():
    kernels.hasten_the_interpreter()
    model, found = khmm.random_hmm(2, 2, seed=0), []

    def work():
        y = khmm.sample(own := there(model), 35, seed=0)
        hessian = torch.func.hessian(lambda p: khmm.log_likelihood(y, own._replace(transition=p)))
        found.append(hessian(own.transition).cpu())

    tallies = []
    for interpreted in (False, True):
        with stand_in(interpreted=interpreted) as device:
            work()
            tallies.append(device.counted(work))
    assert tallies[0] == tallies[1]
    close(found[1], found[3], 1e-12)


@pytest.mark.slow
def test_calls_on_the_trials_of_the_default_study(device):
    found = dict(itertools.islice(waits.of_calls(device, 100, 100_000), 5))  # EM is counted below
    for order in ("value", "score", "hessian"):
        assert found[f"pass for the {order}"].calls <= 50
        assert found[f"pass for the {order}"].copies == 0
    assert found["two_step"].copies <= 10
    assert found["sample"].uploads == 1  # the generator's state, and no random numbers


@pytest.mark.slow
@pytest.mark.parametrize("seed", [29, 37])
def test_a_hard_problem_in_the_batch_adds_few_waits(device, seed):
    """In each of these, one problem's Hessian at the moment estimate is a poor guide."""
    model = there(khmm.random_hmm(5, 5, batch=100, seed=seed))
    y = khmm.sample(model, 100_000, seed=seed + 1)
    khmm.two_step(y[:1, :1000], model.sensor[:1])
    assert device.counted(lambda: khmm.two_step(y, model.sensor)).copies <= 10


def test_em_looks_every_tenth_iteration_and_ends_where_the_cpu_does(device):
    model, y = simulate(3, 3, 2000, batch=6)
    data = there(y), there(model.sensor)
    khmm.baum_welch(*data, max_iterations=1)
    few, many = (
        device.counted(lambda n=n: khmm.baum_welch(*data, tolerance=0, max_iterations=n))
        for n in (20, 70)
    )
    assert (many.copies - few.copies, many.uploads - few.uploads) == (5, 0)
    assert many.calls - few.calls < 50 * 60

    actual, expected = (
        khmm.baum_welch(*x, tolerance=1e-4, max_iterations=37) for x in (data, (y, model.sensor))
    )
    assert len(set(expected.iterations.tolist()) - {10, 20, 30, 37}) > 1
    assert set(expected.status.tolist()) == {0, khmm.Status.NOT_CONVERGED}
    assert actual.iterations.tolist() == expected.iterations.tolist()
    assert actual.status.tolist() == expected.status.tolist()
    close(actual.transition.cpu(), expected.transition, 1e-13)


@pytest.mark.parametrize("name", ["method_of_moments", "two_step", "fit", "baum_welch"])
def test_nothing_of_the_size_of_evidence_is_copied(device, name):
    model, y = simulate(2, 2, 2000)
    logs = model.sensor.mT[y].log()
    logs[y == 0, 1] = -torch.inf
    evidence, known = khmm.Evidence(there(logs)), [[NAN, NAN], [NAN, NAN]]
    tally = device.counted(
        lambda: (
            getattr(khmm, name)(evidence, None, [1, 0] if y[0] == 0 else [0, 1], known=known).stderr
        )
    )
    assert max(tally.copied) < len(y) / 4


def test_impossible_evidence_on_a_gpu_is_still_found(device):
    logs = torch.tensor([[0, -torch.inf], [0, -1], [-torch.inf, 0]])
    with pytest.raises(ValueError, match="step 2 is impossible"):
        khmm.fit(khmm.Evidence(there(logs)), known=[[1, 0], [NAN, NAN]])


@pytest.mark.slow
def test_a_study_on_a_gpu_has_the_rows_of_the_cpu(device):
    identity = Identity(2, 2, "paper", 0, None, None, None, 1e-2, 100, None)
    tables = []
    for place in (DEVICE, torch.device("cpu")):
        batch = trials.simulate(identity, systems.draw(identity, [0, 3])[0], 3000, place, 200)
        rows = [row for x in METHODS for row in trials.run_method(x, batch, identity, x == "fit")]
        rows += trials.run_method("examples.longer_lags.lagged", batch, identity, True)
        tables.append(pd.DataFrame(rows).drop(columns=["seconds", "iterations", "estimate"]))
    assert "error" not in tables[0]
    pd.testing.assert_frame_equal(*tables, rtol=1e-5)


@pytest.mark.survey
def test_the_whole_default_study(device):
    tally = waits.of_study(device, 100, 100_000)
    assert tally.calls <= 50_000
    assert tally.copies <= 500


@pytest.mark.slow
def test_the_gpu_case_runs_each_backend_under_its_name(device, monkeypatch):
    launches = []

    def measured(work, place):
        launches.append(device.counted(work).launches)
        return work(), {"seconds": 3.0 * len(launches)}

    monkeypatch.setattr(on_gpu, "measured", measured)
    rows = on_gpu.beside_peers("baum_welch", 2, 12, DEVICE)
    assert [row["work"].split(", ")[-1] for row in rows] == ["triton", "tensor", "CPU"]
    assert [bool(x) for x in launches] == [True, False, False]
    assert [row["ratio"] for row in rows] == [1, 2, 3]
    assert max(row["difference"] for row in rows) < 1e-12
