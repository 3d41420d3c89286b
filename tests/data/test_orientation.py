import numpy as np
import pandas as pd
import pytest
import torch
from reference import close, simulate

import khmm_torch as khmm

pytestmark = pytest.mark.one_backend
MODEL, Y = simulate(3, 3, 1200)
Y = Y.numpy()
ROWS, DAYS = Y.reshape(4, 300), pd.date_range("2021", periods=300)
TIMES = {
    "dates": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "objects": pd.Index(DAYS.date),
    "text": DAYS.strftime("%Y-%m-%d"),
    "durations": DAYS - DAYS[0],
    "periods": DAYS.to_period(),
    "months": pd.Index(list(pd.date_range("1990", periods=300, freq="MS"))),
    "business days": pd.Index(list(pd.bdate_range("2021", periods=300))),
    "named": pd.Index(np.arange(300) * 30, name="Epoch"),
    "jittered": pd.Index(np.arange(300) + np.sin(np.arange(300)) / 9, name="time_s"),
    "waves": pd.Index([f"wave{i}" for i in range(300)]),
    "two levels": pd.MultiIndex.from_product([range(25), range(12)], names=["year", "month"]),
    "levels": pd.MultiIndex.from_product([["a"], DAYS]),
}
CALLS = [
    lambda y: khmm.fit(y, MODEL.sensor, pooled=True).transition,
    lambda y: khmm.log_likelihood(y, MODEL),
    lambda y: khmm.WindowCounts(3, 2).update(y).words(),
]


@pytest.mark.parametrize("times", TIMES)
def test_time_down_the_index_is_refused_and_the_remedy_works(times):
    frame = pd.DataFrame(ROWS.T, TIMES[times])
    for call in CALLS:
        with pytest.raises(ValueError, match=r"time down its index.*y\.T"):
            call(frame)
        close(call(frame.T), call(ROWS))
        close(call(frame[[0]]), call(ROWS[0]))


def test_one_sign_alone_warns_and_the_rows_stay_sequences():
    short = pd.DataFrame(ROWS.T, DAYS)[:9]
    for frame, sign in [(pd.DataFrame(ROWS.T), "depend"), (short, "index")]:
        with pytest.warns(khmm.EstimateWarning, match=f"time seems to run down.*{sign}"):
            found = khmm.log_likelihood(frame, MODEL)
        close(found, khmm.log_likelihood(frame.to_numpy(), MODEL))


def test_columns_of_unequal_length_are_noticed():
    padded = np.where(np.arange(300)[:, None] < [300, 280, 250, 200], ROWS.T, khmm.MISSING)
    with pytest.warns(khmm.EstimateWarning, match="time seems to run down"):
        khmm.log_likelihood(pd.DataFrame(padded), MODEL)


@pytest.mark.parametrize("memory", [0, 0.3, 0.95])
@pytest.mark.parametrize("waves", [2, 5])
def test_panels_are_read_in_silence_however_they_are_sorted(memory, waves):
    transition = memory * np.eye(3) + (1 - memory) / 3
    model = khmm.HMM(transition, MODEL.sensor, np.tile([0.9, 0.1, 0], (2000, 1)))
    panel = pd.DataFrame(khmm.sample(model, waves, seed=0).numpy())
    expected = khmm.WindowCounts(3).update(panel.to_numpy(), pooled=True)
    enrolled = panel.set_axis(pd.date_range("2021", periods=2000)).add_prefix("visit_")
    by_total = panel.iloc[panel.sum(axis=1).argsort()]
    by_count = panel.iloc[(panel == 2).sum(axis=1).argsort()]
    in_order = (panel.sort_values(list(panel)), panel.sort_values(1), by_total, by_count)
    for frame in (panel, enrolled, *in_order):
        assert khmm.WindowCounts(3).update(frame, pooled=True) == expected


@pytest.mark.parametrize("times", [name for name in TIMES if name not in ("two levels", "text")])
@pytest.mark.parametrize("steps", [[0, 2, 1, 3], [0, 1, 2, 0, 1]])
def test_times_that_go_back_warn(times, steps):
    series = pd.Series(ROWS[0], TIMES[times]).iloc[steps]
    logs = khmm.Evidence(pd.DataFrame(-1.0, series.index, range(3)))
    for y in (
        series,
        [series],
        series.to_frame("y"),
        pd.DataFrame([series.array] * 2, None, series.index),
        logs,
    ):
        with pytest.warns(khmm.EstimateWarning, match="times go back"):
            khmm.log_likelihood(y, MODEL._replace(sensor=None) if y is logs else MODEL)


@pytest.mark.parametrize("times", TIMES)
def test_events_at_uneven_or_equal_times_are_steps(times):
    series = pd.Series(ROWS[0], TIMES[times]).iloc[[0, 1, 1, 2, 9, 10]]
    close(khmm.log_likelihood(series, MODEL), khmm.log_likelihood(series.to_numpy(), MODEL))


@pytest.mark.parametrize("shape", [(4, 300), (240, 5)])
def test_a_row_for_each_date_is_a_sequence_if_the_symbols_say_so(shape):
    y = khmm.sample(MODEL._replace(initial=MODEL.initial.expand(shape[0], 3)), shape[1], seed=0)
    frame = pd.DataFrame(y.numpy(), DAYS[: shape[0]])
    close(khmm.log_likelihood(frame, MODEL), khmm.log_likelihood(y, MODEL))


def test_row_numbers_are_not_times():
    close(khmm.log_likelihood(pd.Series(Y)[Y > 0], MODEL), khmm.log_likelihood(Y[Y > 0], MODEL))


@pytest.mark.parametrize(
    "y",
    [
        Y[:, None],
        ROWS[..., None],
        list(ROWS[..., None]),
        [Y[:50, None], Y[50:, None]],
        Y[:, None].tolist(),
        pd.DataFrame(Y),
    ],
)
def test_no_call_takes_a_column_in_silence(y):
    """Warnings are errors here."""
    for call in (*CALLS, lambda y: khmm.viterbi(y, MODEL)):
        with pytest.raises((ValueError, khmm.EstimateWarning), match=r"\(N, 1\).*y\[\.\.\., 0\]"):
            call(y)


@pytest.mark.parametrize("y", [Y, Y[:, None]])
@pytest.mark.parametrize("lengths", [[1200], [500, 700]])
def test_the_lengths_of_hmmlearn_are_named(y, lengths):
    with pytest.raises(ValueError, match=r"as in hmmlearn.*np\.split"):
        khmm.fit(y, MODEL.sensor, lengths=lengths, pooled=True)


def test_evidence_from_a_column_warns():
    logs = khmm.Evidence(MODEL.sensor.mT[Y[:, None]].log())
    with pytest.warns(khmm.EstimateWarning, match=r"log_densities\[\.\.\., 0, :\]"):
        khmm.log_likelihood(logs, MODEL._replace(sensor=None), pooled=True)


def test_sequences_of_one_step_keep_their_values():
    first = (MODEL.initial @ MODEL.sensor).log()
    close(khmm.log_likelihood([[0], [1], [2]], MODEL), first)
    close(khmm.log_likelihood(Y[:, None], MODEL, lengths=1), first[Y])
    each = MODEL._replace(initial=MODEL.initial.expand(1200, 3))
    close(khmm.log_likelihood(Y[:, None], each), first[Y])
    with pytest.warns(khmm.EstimateWarning, match="lengths=1"):
        close(khmm.log_likelihood(Y[:, None], MODEL, pooled=True), first[Y].sum())


def test_streams_may_come_one_step_at_a_time():
    y = khmm.sample(MODEL._replace(initial=MODEL.initial.expand(500, 3)), 4, seed=0)
    counts = khmm.WindowCounts(3, 3)
    for step in torch.split(y, 1, dim=1):
        counts.update(step)
    assert counts == khmm.WindowCounts(3, 3).update(y)


def test_a_series_that_interleaves_sequences_warns():
    panel = pd.DataFrame(ROWS.T, DAYS).stack()
    with pytest.warns(khmm.EstimateWarning, match="several at each time"):
        khmm.fit(panel, MODEL.sensor)
    close(CALLS[0](panel.unstack().T), CALLS[0](ROWS))


def test_a_series_whose_labels_recur_warns():
    stacked = pd.DataFrame(ROWS).stack()
    for series in (stacked, stacked.droplevel(0), stacked.droplevel(1).rename_axis("firm")):
        with pytest.warns(khmm.EstimateWarning, match="labels recur in its index"):
            khmm.log_likelihood(series, MODEL)
    close(khmm.log_likelihood(stacked[[1]], MODEL), khmm.log_likelihood(ROWS[1], MODEL))


@pytest.mark.parametrize("waves", [["Jan", "Feb", "Mar"], ["from", "to"], ["pre", "post"]])
def test_waves_whose_words_are_out_of_order_warn(waves):
    frame = pd.DataFrame(ROWS[:, : len(waves)], columns=waves)
    close(khmm.log_likelihood(frame, MODEL), khmm.log_likelihood(frame.to_numpy(), MODEL))
    with pytest.warns(khmm.EstimateWarning, match="times go back"):
        khmm.log_likelihood(frame[waves[::-1]], MODEL)
