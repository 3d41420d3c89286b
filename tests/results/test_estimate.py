import copy
import io

import numpy as np
import pytest
import torch
from reference import close, noise, simulate

import khmm_torch as khmm

FIELDS = [
    "transition",
    "stationary",
    "log_likelihood",
    "stderr",
    "covariance",
    "iterations",
    "status",
]


def assert_same(first, second):
    for name in FIELDS:
        assert torch.equal(getattr(first, name), getattr(second, name)), name
    assert all(map(torch.equal, first.interval(0.8), second.interval(0.8)))
    assert str(first) == str(second)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_saving_and_copying_keep_everything(tmp_path, batch):
    model, y = simulate(4, 4, 900, batch=batch)
    estimate = khmm.fit(y, model.sensor.float())
    estimate.save(tmp_path / "fit")
    assert [file.name for file in tmp_path.iterdir()] == ["fit"]
    loaded = khmm.Estimate.load(tmp_path / "fit")
    assert_same(loaded, estimate)
    assert_same(copy.deepcopy(estimate), estimate)
    assert torch.equal(
        khmm.goodness_of_fit(y, loaded).p_value, khmm.goodness_of_fit(y, estimate).p_value
    )


def test_an_estimate_from_evidence_saves_without_a_sensor(tmp_path):
    estimate = khmm.fit(khmm.Evidence(3 * noise(500, 2)))
    estimate.save(tmp_path / "fit.npz")
    assert khmm.Estimate.load(tmp_path / "fit.npz").model.sensor is None


def test_other_files_are_refused(tmp_path):
    model, y = simulate(2, 2, 500)
    file = tmp_path / "fit.npz"
    khmm.fit(y, model.sensor).save(file)
    whole, fields = file.read_bytes(), dict(np.load(file))
    writers = {
        "upgrade": lambda: np.savez(file, **fields | {"version": 99}),
        "not a saved Estimate": lambda: khmm.WindowCounts(2).save(file),
        "damaged": lambda: file.write_bytes(whole[:-40]),
        "is not a saved": lambda: np.savez(file, **fields | {"transition": np.array([print])}),
    }
    for message, write in writers.items():
        write()
        with pytest.raises(ValueError, match=message):
            khmm.Estimate.load(file)


def test_printing_shows_entries_errors_and_status():
    model, y = simulate(2, 2, 2000, batch=3)
    batch = khmm.fit(y, model.sensor)
    assert f"{batch.transition[1, 0, 1]:.4f} ± {batch.stderr[1, 0, 1]:.4f}" in str(batch[1])
    assert "status OK" in repr(batch[1])
    assert f"{batch.log_likelihood[2]:.3f}" in str(batch)


def test_the_heat_map_shows_the_matrix_and_keeps_labels_as_text():
    model, y = simulate(2, 2, 2000)
    estimate = khmm.fit(y, model.sensor)
    figure = estimate.plot(labels=["$\\nonsense$", "b"])
    figure.savefig(io.BytesIO())
    close(np.array(figure.axes[0].images[0].get_array()), estimate.transition)
    assert figure.axes[0].texts[1].get_text().endswith(f"±{estimate.stderr[0, 1]:.3f}")
