"""A question about a file is asked once, and its answer gives the right result."""

import re
import shlex

import layouts
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import close, doubts_allowed

import khmm_torch as khmm

pytestmark = doubts_allowed
B = [[0.95, 0.05], [0.1, 0.9]]
Y = [[0, 0, 1, 1], [1, 1, 1, 0], [0, 0, 0, 1]]
WEIGHTS, TIMES = [2, 1, 30], [0, 1.3, 2.1, 4.9]
LONG = [(name, t, y) for name, row in zip("abc", Y, strict=True) for t, y in enumerate(row)]
OPTION = re.compile(r"--[a-z-]+(?:=\S*[^\s.,;]| (?:'[^']*'|[.,](?=\s|$)|\S*[^\s.,;]))?")
CLOCKS = [str, lambda t: 30 * t, lambda t: f"0{t + 1}.02.2024", lambda t: f"2024-02-{t + 1:02}"]
SWITCHES = ("--rows", "--transpose-sensor", "--counts")


def long(header, step=str, line="{0},{1},{2}"):
    return "\n".join([header, *(line.format(name, step(t), y) for name, t, y in LONG)])


def wide(header, line, join=","):
    rows = zip("abc", (join.join(map(str, y)) for y in Y), WEIGHTS, (1, 0, 1), strict=True)
    return "\n".join([header, *(line.format(*row) for row in rows)])


def fit(y=Y, **options):
    return khmm.fit(y, B, pooled=True, **options)


def spread():
    return fit([[x for y in row for x in (y, -1)] for row in Y])


def weighted():
    return fit(weights=WEIGHTS)


def rates(times=TIMES):
    return khmm.fit_rates(Y, times, B, pooled=True)


def flows(*weights):
    return lambda: fit([[0, 0], [0, 1], [1, 0], [1, 1]], weights=weights)


def patterns(header, line, join=","):
    """Every sequence of three steps, with its count."""
    rows = enumerate(zip(PATTERNS, COUNTS, strict=True), 1)
    return "\n".join([header, *(line.format(i, join.join(map(str, y)), n) for i, (y, n) in rows)])


def counted():
    return fit(PATTERNS, weights=COUNTS)


PATTERNS, COUNTS = list(np.ndindex(2, 2, 2)), [385, 65, 39, 63, 81, 29, 85, 253]
FLOWS = "from;to;{}\n0;0;{}\n0;1;100\n1;0;50\n1;1;450\n"
# The file, the right one of the choices on offer, and the right answer.
AMBIGUOUS = {
    "covariate": (wide("id,male,w1,w2,w3,w4", "{0},{3},{1}"), 0, fit),
    "first wave": (wide("id,intake,w1,w2,w3", "{0},{1}"), 1, fit),
    "covariate among waves": ("w1,x,w2,w3,w4\n0,1,0,1,1\n1,0,1,1,0\n0,0,0,0,1", 0, fit),
    "newest first": ("2004,2003,2002,2001\n1,1,0,0\n0,1,1,1\n1,0,0,0", 0, fit),
    "past midnight": (wide("h22,h23,h0,h1", "{1}"), 1, fit),
    "dates backwards": ("2024-04,2024-03,2024-02,2024-01\n1,1,0,0\n0,1,1,1\n1,0,0,0", 0, fit),
    "baseline last": ("3m,6m,1y,Baseline\n0,1,1,0\n1,1,0,1\n0,0,1,0", 0, fit),
    "counts of any name": (wide("w1,w2,w3,w4,persons", "{1},{2}"), 0, weighted),
    "counts first": (wide("Anzahl,w1,w2,w3,w4", "{2},{1}"), 0, weighted),
    "counts of histories": (wide("ch,birds", "{1},{2}", ""), 0, weighted),
    "counts beside two waves": (
        "father,son,N\n0,0,900\n0,1,100\n1,0,50\n1,1,450",
        0,
        flows(900, 100, 50, 450),
    ),
    "later state first": (
        "state,prev_state,count\n0,0,900\n1,0,100\n0,1,50\n1,1,450",
        0,
        flows(900, 100, 50, 450),
    ),
    "counts beside row names": (patterns('"","ch","birds"', '"{}","{}",{}', ""), 0, counted),
    "counts of named patterns": (patterns("pattern,y1,y2,y3,birds", "p{},{},{}"), 0, counted),
    "a second variable": (wide("id,w1,w2,w3,w4,h1,h2,h3,h4", "{0},{1},1,1,0,{3}"), 0, fit),
    "years backwards": ("e01,e00,e99,e98\n1,1,0,0\n0,1,1,1\n1,0,0,0", 0, fit),
    "durations of steps": (
        "onset,duration,stage\n0,2,0\n2,1,0\n3,4,1\n7,1,1",
        0,
        lambda: fit([[0, 0, 1, 1]]),
    ),
    "no heading": (wide("id,w1,w2,w3,w4,", "{0},{1},{3}"), 0, fit),
    "rows of years": (wide("year,w1,w2,w3,w4", "{0},{1}"), 0, fit),
    "more visits than names": (long("USUBJID,VISITNUM,AVAL").replace("c,", "3,"), 0, fit),
    "covariate among words": (wide("sex,alpha,beta,gamma,delta", "{3},{1}"), 0, fit),
    "count": (wide("y1,y2,y3,y4,count", "{1},{2}"), 0, weighted),
    "count of ones and zeros": (wide("y1,y2,y3,y4,n", "{1},{3}"), 0, fit),
    "body weight": (wide("id,weight,y1,y2,y3,y4", "{0},7{2}.5,{1}"), 0, fit),
    "count without a header": (wide("", "{1},{2}"), 0, weighted),
    "age without a header": (wide("", "4{3},{1}"), 0, fit),
    "repeated name": (wide("id,w1,w2,w3,w4", "h{3},{1}"), 0, fit),
    "two waves": ("pre,post\n0,0\n0,1\n1,0\n1,1\n", 0, flows(1, 1, 1, 1)),
    "symbols": (long("id,t,grade"), 0, fit),
    "symbols and sequences": (long("who,visit,grade"), 0, fit),
    "nothing named": (long("who,when,what"), 0, fit),
    "nothing named, no header": (long("", line="{0},{1},{2}"), 0, fit),
    "no steps": (long("id,room,symbol", lambda t: 7), 0, fit),
    "repeated steps": (long("mouse,step,symbol"), 0, fit),
    "header of one column": ("grade\n0\n0\n1\n1\n1\n0\n", 0, lambda: fit([[0, 0, 1, 1, 1, 0]])),
    "stride": (long("id,onset,stage", lambda t: 30 * t), 0, fit),
    "true gaps": (long("id,step,symbol", lambda t: 2 * t), 1, spread),
    "half steps": (long("id,step,symbol", lambda t: t / 2), 0, fit),
    "jitter": (long("id,time,symbol", lambda t: 30_000 * t + t % 2), 0, fit),
    "weeks": (long("id,date,symbol", lambda t: f"2024-01-{7 * t + 1:02}"), 0, fit),
    "quarters": (long("id,date,symbol", lambda t: f"2024-{3 * t + 1:02}-01"), 0, fit),
    "seconds": (long("id,time,symbol", lambda t: f"2024-01-01 10:00:{15 * t:02}"), 0, fit),
    "day first": (long("id,date,symbol", lambda t: f"0{t + 1}/02/2024"), 0, fit),
    "month first": (long("id,date,symbol", lambda t: f"02/0{t + 1}/2024"), 1, fit),
    "real times": (long("id,years,state", TIMES.__getitem__), 0, rates),
    "irregular dates": (
        long("id,date,state", lambda t: f"2024-01-{(1, 8, 19, 24)[t]:02}"),
        0,
        lambda: rates([0, 7, 18, 23]),
    ),
    "times of unnamed sequences": (long("who,years,state", TIMES.__getitem__), 0, rates),
    "missing code": (wide("w1,w2,w3,w4,w5", "{1},-2"), 0, fit),
    "thousands": (FLOWS.format("n", "1.200"), 0, flows(1200, 100, 50, 450)),
    "decimals": (FLOWS.format("n", "1,200"), 1, flows(1.2, 100, 50, 450)),
    "flows": (FLOWS.format("people", 900), 0, flows(900, 100, 50, 450)),
    "counted histories": (wide("", "{1} {2}", ""), 0, weighted),
    "histories and a covariate": (wide("", "{1} {3}", ""), 0, fit),
    "MARK with a covariate": (wide("", "{1} {2} {3};", ""), 0, weighted),
    "MARK with groups": (
        wide("", "{1} {2} {3};", ""),
        1,
        lambda: fit(weights=[3, 1, 31]),
    ),
    "MARK with groups and a covariate": (
        wide("", "{1} {2} {3} 1;", ""),
        1,
        lambda: fit(weights=[3, 1, 31]),
    ),
    "histories or symbols": ("000\n001\n001\n", 0, lambda: fit([[0, 0, 0], *[[0, 0, 1]] * 2])),
    "padded symbols": ("000\n001\n001\n000\n", 1, lambda: fit([[0, 1, 1, 0]])),
    "a heading with a shell's signs": (long("id,t,$(x) y"), 0, fit),
}


def offered(message):
    """The options that the message spells out in full."""
    found = [x if x.split()[0] not in SWITCHES else x.split()[0] for x in OPTION.findall(message)]
    return [x for x in found if x in SWITCHES or len(shlex.split(x.replace("=", " "))) > 1]


def followed(message, line, choice=0):
    """The whole command for the first choice. Any other, or a lone one, is added to the `line`."""
    if not choice and "try: khmm-fit " in message:
        return message.partition("try: khmm-fit ")[2]
    options = re.findall(r", use (--.*?)(?:; |\. [A-Z]|$)", message)
    return f"{line} {options[choice]}"


@pytest.mark.parametrize("case", AMBIGUOUS)
def test_following_the_advice_gives_the_right_answer(command, case):
    content, choice, right = AMBIGUOUS[case]
    message = command(line := "y.csv --sensor binary.csv --json", y=content)
    answer, expected = command(followed(message, line, choice)), right()
    assert isinstance(answer, dict), message
    close(answer["log_likelihood"], expected.log_likelihood, 1e-7)
    close(answer.get("rates") or answer["transition"], expected.model[0], 1e-4, 1e-6)


@pytest.mark.parametrize(
    ("sensor", "choice"),
    [
        ("psg,0,1\noff,0.95,0.05\non,0.1,0.9\n", 0),
        ("0.95,0.1\n0.05,0.9\n", 0),
        ("Var1,Var2,Freq\n0,0,95\n1,0,10\n0,1,5\n1,1,90\n", 0),
        ("predicted,0,1\n0,190,20\n1,10,180\n", 0),
        ("состояние,0,1\nда,0.95,0.05\nнет,0.1,0.9\n".encode("cp1251"), 0),
    ],
)
def test_so_does_the_advice_on_a_sensor(command, sensor, choice):
    line = "y.csv --sensor b.csv --json"
    answer = command(line, y=long("id,t,y"), b=sensor)
    if isinstance(answer, str):
        answer = command(f"{line} {offered(answer)[choice]}")
    close(answer["sensor"], B)


@pytest.mark.parametrize(
    "content",
    [
        layouts.xlsx(**{"my data": Y, "notes": [["none"]]}),
        layouts.zipped(a=layouts.text(Y), b="0,1"),
        layouts.mat(y=np.array(Y), t=np.arange(4)),
    ],
    ids=["sheets", "members", "variables"],
)
def test_so_does_the_advice_on_a_part(command, content):
    part = command("y.csv --sensor binary.csv", y=content).partition("as in ")[2]
    close(command(f"{part} --sensor binary.csv --json")["transition"], fit().transition)


def test_a_question_about_roles_lists_the_columns(command):
    message = command("y.csv --sensor binary.csv", y=long("who,when,what"))
    assert "'who' (a, b, c), 'when' (0, 1, 2, ...), 'what' (0, 1)" in message


@settings(max_examples=25)
@given(order=st.permutations(range(5)), seed=st.integers(0, 99), clock=st.sampled_from(CLOCKS))
def test_one_command_names_every_role_whatever_the_columns_order(command, order, seed, clock):
    y = khmm.sample(khmm.HMM([[0.9, 0.1], [0.2, 0.8]], B, [[0.5, 0.5]] * 6), 9, seed=seed)
    rows = [[f"k{i}", clock(t), int(y[i, t]), "fm"[i % 2], 20 + i] for i, t in np.ndindex(6, 9)]
    table = [[row[i] for i in order] for row in [["tier", "wann", "befund", "g", "alter"], *rows]]
    message = command(line := "y.csv --sensor binary.csv --json", y=layouts.text(table))
    close(command(followed(message, line))["log_likelihood"], fit(y).log_likelihood, 1e-6)


def day(t):
    return pd.Timestamp("2021-01-01") + pd.Timedelta(days=t)


# The header, the numbers of sequences and steps, and the cells before the symbol in row t of i.
KEYS = {
    "row,col,year,cover": (60, 8, lambda i, t: (i // 6, i % 6, 2000 + t)),
    "x,y,year,cover": (60, 8, lambda i, t: (500 + i % 6, 700 + i // 6, 2000 + t)),
    "hid,pnum,syear,employed": (60, 8, lambda i, t: (100 + i // 2, i % 2 + 1, 2000 + t)),
    "site_id,tree,state": (90, 16, lambda i, t: (i // 10, 100 + i)),
    "plot,tree,state": (90, 8, lambda i, t: (10 + i // 10, 10 + i % 10)),
    "record_id,event,grade": (60, 8, lambda i, t: (i, f"visit_{t}_arm_1")),
    "ID,Who,Week,State": (60, 8, lambda i, t: (8 * i + t, i, t)),
    "Symbol,Date,Rating": (60, 8, lambda i, t: (f"T{i}", day(t).date())),
    "date,hr,state": (1, 480, lambda i, t: (day(t // 24).date(), t % 24)),
    "year,qtr,state": (1, 480, lambda i, t: (1900 + t // 4, t % 4 + 1)),
    "Year,Month,Day,Sky": (1, 480, lambda i, t: (day(t).year, day(t).month, day(t).day)),
    "person,YEAR,MONTH,EMP": (60, 8, lambda i, t: (i, 2000 + (t + 8) // 12, (t + 8) % 12 + 1)),
    "state,year,month,dry": (20, 24, lambda i, t: (f"s{i}", 2000 + t // 12, t % 12 + 1)),
    "Region,Year,Month,Dry": (20, 24, lambda i, t: (f"r{i}", 2000 + t // 12, f"{day(31 * t):%b}")),
    "site,line,quadrat,year,seen": (60, 8, lambda i, t: (i // 12, i // 4 % 3, i % 4, 2000 + t)),
    "nr,year,d81,d82,union": (60, 8, lambda i, t: (i, 1980 + t, int(t == 1), int(t == 2))),
    "nr,year,post,union": (60, 8, lambda i, t: (i, 1980 + t, int(t > 3))),
    "Lag1,Lag2,Up": (1, 480, lambda i, t: (t % 7 / 9 + 3, t % 5 / 9 + 3)),
    "record_id,cow,ill": (60, 8, lambda i, t: (8 * i + t, f"c{i}")),
    "firm,when,grade": (20, 24, lambda i, t: (f"f{i}", f"{t % 12 + 1}/1/{2000 + t // 12}")),
}


BY_TIME = [header for header in KEYS if "year" in header.lower() and KEYS[header][0] > 1]


@pytest.mark.parametrize(
    ("header", "by_time"), [*((x, False) for x in KEYS), *((x, True) for x in BY_TIME)]
)
def test_the_command_has_the_right_keys(command, header, by_time):
    count, steps, keys = KEYS[header]
    y = khmm.sample(khmm.HMM([[0.9, 0.1], [0.2, 0.8]], B, [[0.5, 0.5]] * count), steps, seed=0)
    order = sorted(np.ndindex(count, steps), key=lambda x: x[1] * by_time)
    rows = [[*keys(i, t), int(y[i, t])] for i, t in order]
    line = "y.csv --sensor binary.csv --initial uniform --json"
    message = command(line, y=f"{header}\n{layouts.text(rows)}")
    expected = fit(y, initial=[0.5, 0.5]).log_likelihood
    close(command(followed(message, line))["log_likelihood"], expected, 1e-6)


BOUTS = [[i, 3 * t + t % 2, (i + t) % 2] for i in range(20) for t in range(4)]


@pytest.mark.parametrize(
    ("files", "shown"),
    [
        ({"y": "id,begin,state\n" + layouts.text(BOUTS)}, "if the rows are bouts"),
        ({"y": "id,duration,state\n" + layouts.text(BOUTS)}, "its rows are bouts"),
        ({"y": "Year,Month,Dry\n2001,Feb,0\n2001,Jan,1\n2000,Dec,1"}, "not to be in the order"),
        ({"y": long("who,when,what"), "z": long("id,t,y")}, "hold for z.csv too"),
        ({"y": long("id,t,y") + "\nc,3,1"}, "step 3 is repeated"),
    ],
)
def test_there_is_no_command_where_a_file_must_change(command, files, shown):
    message = command(" ".join(f"{x}.csv" for x in files) + " --sensor binary.csv", **files)
    assert shown in message
    assert "try:" not in message


def test_a_calibration_gets_a_command_for_each_column_that_may_be_true(command):
    rows = [[i, t, (t // 4 + (t == i)) % 2, t // 4 % 2] for i in range(3) for t in range(16)]
    labelled = layouts.text([["cow", "day", "collar", "video"], *rows])
    message = command("c.csv --calibration c.csv", c=labelled)
    commands = re.findall("khmm-fit c.csv --calibration c.csv --truth-column (\\w+)", message)
    assert sorted(commands) == ["collar", "video"]
    message = command("y.csv --calibration c.csv", y=labelled.replace("video", "note"))
    assert "true states in 'video'" in command(followed(message, ""))


def test_so_does_the_note_on_counts_beside_the_chosen_waves(command):
    line = "y.csv --sensor binary.csv --columns w1:w4 --json"
    answer = command(line, y=wide("id,w1,w2,w3,w4,count", "{0},{1},{2}"))
    close(answer["log_likelihood"], fit().log_likelihood)
    (option,) = offered(" ".join(answer["inputs"]["y.csv"][2:3]))
    close(command(f"{line} {option}")["log_likelihood"], weighted().log_likelihood)


def test_so_does_the_note_on_capture_histories(command):
    """Survival is the maximum of the likelihood of Cormack, Jolly and Seber, in closed form."""
    histories = ["01101", "00110", "10000", "01000", "00011", "11010", "00100"]

    def likelihood(survival, history, capture=0.8):
        seen = history.strip("0")
        never = np.ones_like(survival)
        for _ in range(len(history) - len(history.rstrip("0"))):
            never = 1 - survival + survival * (1 - capture) * never
        return survival ** (len(seen) - 1) * (1 - capture) ** seen.count("0") * never

    grid = np.linspace(0, 1, 100_001)
    best = grid[np.prod([likelihood(grid, x) for x in histories], 0).argmax()]
    line = "y.csv --sensor seen.csv --allow alive dead --initial alive --json"
    (option,) = offered(command(line, y="\n".join(histories))["inputs"]["y.csv"][-1])
    assert command(f"{line} {option}")["transition"][0][0] == pytest.approx(best, abs=2e-5)


@pytest.mark.parametrize(
    ("line", "shown"),
    [
        ("capture_count_column.csv --weight-column count", "count as 6 sequences"),
        ("capture_leading_zeros.csv --skip-leading 0", "alive 0.4003 0.5997"),
        ("covariate_column.csv", "use --columns w1:w4"),
        ("weight_column.csv", "weights in 'weight'"),
        ("fractional_times.csv", "use --time-column years"),
        ("onset_seconds.csv", "use --step-size 30"),
        ("onset_seconds.csv --step-size 30", "1 sequence, 6 steps"),
        ("flow_table.csv", "count as 1,500 sequences"),
        ("r_write_table.txt", "1 sequence, 3 steps"),
        ("strings.txt", "3 sequences, 12 steps"),
        ("total_row.csv", "a row of totals: 'Total' 2 sequences, 5 steps"),
    ],
)
def test_the_sample_cases(command, real_data, line, shown):
    if not (folder := real_data.parent / "cases/files").is_dir():
        pytest.skip("the real data has no cases beside it")
    sensor = "capture_sensor.csv --hold dead dead 1" if "capture" in line else "binary_sensor.csv"
    assert shown in " ".join(command(f"{folder}/{line} --sensor {folder}/{sensor}").split())


@pytest.mark.parametrize(
    ("line", "sensor", "shown"),
    [
        ("daily_log.csv", "weather", "steps in 'date', symbols in 'weather'"),
        ("own_names.csv", "0_1", "sequences in 'Identifier', steps in 'Age', symbols in 'Job'"),
        ("square_counts.csv", "cover", "wood 0.9000 0.0800 0.0200"),
        ("header_spaces.txt --symbol-column state", "0_1", "in 'id', steps in 'step'"),
        ("double_hash.txt --symbol-column 2 --weight-column none", "0_1", "3 sequences, 19 steps"),
        ("wrapped.fa", "acgt", "FASTA, a format that is not read"),
        ("group_labels.inp", "0_1", "the counts of 2 groups were added"),
        ("r_timestamps.txt", "0_1", "1 sequence, 3 steps"),
        ("same_day.csv --time-column date", "1_to_3", "'1' has two states at one time, 2020-06-11"),
    ],
)
def test_the_sample_tables(command, real_data, line, sensor, shown):
    """A question is answered with the command that it gives."""
    if not (folder := real_data.parent / "cases/tables").is_dir():
        pytest.skip("the real data has no cases beside it")
    line = f"{folder}/{line} --sensor {folder}/exact_{sensor}.csv"
    if "try: khmm-fit " in (printed := command(line)):
        printed = command(followed(printed, line))
    assert shown in " ".join(printed.split())
