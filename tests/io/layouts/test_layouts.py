"""What must hold in every layout. Add a new one to `LAYOUTS`, and its table to `TABLES`."""

import csv
from collections.abc import Callable
from contextlib import contextmanager
from typing import NamedTuple

import layouts
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from layouts import text

import khmm_torch as khmm
from khmm_torch.data.errors import UnknownSymbolError
from khmm_torch.io import loading
from khmm_torch.io.containers import unpacked
from khmm_torch.io.hints import Hints
from khmm_torch.io.question import asked
from khmm_torch.io.source import Source

pytestmark = pytest.mark.usefixtures("small_blocks")
SYMBOLS = ["a", "é", "z"]


class Layout(NamedTuple):
    write: Callable
    unknown: str  # how a message names the place of the first sequence's second symbol
    holds: Callable = list  # those of some sequences that it can


def pairs(table):
    return sorted(row[:2] for row in table)


LAYOUTS = {
    "a NumPy array": Layout(layouts.array, ": sequence 0, step 1"),
    "a flow table": Layout(lambda x: text(layouts.flows(x)), ", line 2", pairs),
    "one history per sequence": Layout(lambda x: text(layouts.histories(x)), ", line 1"),
    "steps in 'step'": Layout(lambda x: text(layouts.long(x)), ", line 3"),
    "one symbol per line": Layout(lambda x: text(layouts.lines(x)), ", line 2", lambda x: x[:1]),
    "one row per sequence": Layout(text, ", line 1"),
}
HEADED = [layouts.long, layouts.wide, layouts.named_histories, layouts.flows]
TABLES = [*HEADED, layouts.histories, layouts.lines, list]
every_layout = pytest.mark.parametrize("note", LAYOUTS)
every_table = pytest.mark.parametrize("layout", TABLES, ids=lambda x: x.__name__)


@st.composite
def tables(draw, least=1):
    """Each sequence begins with two symbols, so that all layouts show something of it."""
    length, seen, any_code = draw(st.integers(0, 7)), st.integers(0, 2), st.integers(-1, 2)
    rows = st.tuples(seen, seen, *[any_code] * length).map(list)
    return draw(st.lists(rows, min_size=least, max_size=5))


def labelled(table, labels=(*SYMBOLS, "NA")):
    return [[labels[code] for code in row] for row in table]


def held(layout, table):
    return (
        pairs(table) if layout is layouts.flows else table[: 1 if layout is layouts.lines else None]
    )


def read(path, symbols=SYMBOLS, **options):
    return [y.tolist() for y in khmm.read_observations(path, symbols, **options).sequences]


@contextmanager
def opened(path):
    with unpacked(path) as file:
        yield Source(file, SYMBOLS, Hints())


@pytest.fixture
def written(note, file):
    """Opens a file in the layout, and gives the sequences that it could hold."""

    def write(table, *labels):
        path = file(LAYOUTS[note].write(labelled(table, *labels)))
        return opened(path), LAYOUTS[note].holds(table)

    return write


@every_layout
@given(table=tables())
def test_it_is_recognised_and_read_back(note, written, table):
    opening, expected = written(table)
    with opening as source:
        found = loading.reader_for(source)
        for _ in range(2):
            panel, notes = loading.load(found)
            own = [y.tolist() for y in panel.sequences]
            if panel.weights is not None:
                own = sorted(np.repeat(own, panel.weights.astype(int), 0).tolist())
            assert own == expected
    assert len({panel.origin(i)[1] for i in range(len(panel))}) == len(panel)
    assert note in "\n".join(notes)
    missing = (panel.codes < 0).sum()
    assert f"{len(panel.codes)} steps, {missing} of them missing" in "\n".join(notes)


@every_layout
@given(table=tables())
def test_streaming_gives_the_counts_of_the_sequences(note, written, table):
    opening, expected = written(table)
    with opening as source:
        arguments = source, khmm.WindowCounts(3, 3), False
        if note == "a flow table":
            with pytest.raises(ValueError, match="use --method fit"):
                loading.count(*arguments)
        else:
            assert loading.count(*arguments)[0] == arguments[1].update(expected, pooled=True)


@every_layout
def test_a_large_file_comes_in_bounded_blocks(written):
    opening, _ = written([[a, b, 2, 1] * 2 for a in range(3) for b in range(3)] * 3)
    with opening as source:
        sizes = [len(block.code) for block in loading.reader_for(source)]
    assert max(sizes) <= 24
    assert len(sizes) > 2


@every_layout
def test_an_unknown_symbol_is_named_with_its_place(note, written):
    opening, _ = written([[0, 2, 1, 1, 0], [0, 1, 0, 0, 0], [1, 1, 0, 0, 1]], ["a", "é", "q"])
    with opening as source, pytest.raises(UnknownSymbolError) as caught:
        asked(lambda x: loading.load(loading.reader_for(x)), source)
    assert f"table.csv{LAYOUTS[note].unknown}: unknown" in str(caught.value)
    assert caught.value.symbol == "q"


@pytest.mark.slow
@every_table
@settings(max_examples=80)
@given(
    table=tables(),
    symbols=st.sampled_from([SYMBOLS, ["0", "1", "2"], ["1", "2", "3"]]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    delimiter=st.sampled_from(",;\t| "),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    case=st.sampled_from([str, str.upper, str.title]),
    title=st.sampled_from(["", "Results of the study\n", "# exported\n", "Ward 3 at night\n\n"]),
)
def test_any_way_of_saving_gives_the_same(
    file, layout, table, symbols, encoding, delimiter, quoting, end, case, title
):
    if layout is list and len(table) <= len(symbols):
        # So few rows have a second sound reading: a column of names under a header, or 1,0 as 1.
        assume(not (delimiter == " " and title[:1].isalpha()))
        assume(not (delimiter == "," and "0" in symbols and len(table[0]) == 2))
    cells = [list(map(case, row)) for row in layout(labelled(table, [*symbols, "NA"]))]
    content = title + text(cells, delimiter, quoting, end) + end
    options = {"rows": True} if layout in (layouts.histories, layouts.named_histories) else {}
    found = read(file(content, encoding), symbols, **options)
    assert (sorted(found) if layout is layouts.flows else found) == held(layout, table)


@every_table
def test_a_title_among_blanks_may_hold_a_symbol(file, layout):
    table, symbols = [[a, b, 2, 0] for a in range(3) for b in range(2)], ["1", "2", "3"]
    content = "Ward 3 at night\n\n" + text(layout(labelled(table, symbols)), " ")
    assert sorted(read(file(content), symbols)) == sorted(held(layout, table))


def test_a_first_row_with_mistyped_symbols_is_no_title(file):
    with pytest.raises(UnknownSymbolError, match="line 1: unknown symbol 'x'"):
        read(file("x x 3\n" + "1 2 3\n" * 5), ["1", "2", "3"])


@pytest.mark.parametrize(("first", "end"), [("x 1", "\n"), ("x 1", "\n\n"), ("x y 1 2", "\n")])
def test_nor_is_one_with_a_name_before_them(file, first, end):
    others = (name + " 1" * len(first.split()) for name in ("pear", "plum", "lime", "fig"))
    with pytest.raises(ValueError, match=r"unknown symbol 'x'|cannot be read as the sensor's"):
        read(file(end.join([f"apple {first}", *others]) + end), ["1", "2", "3"], rows=True)


@pytest.mark.parametrize("layout", HEADED, ids=lambda x: x.__name__)
@given(table=tables(least=2), symbols=st.sampled_from([SYMBOLS, ["1", "2", "3"]]))
def test_row_names_and_totals_are_no_data(file, layout, table, symbols):
    header, *body = cells = layout(labelled(table, [*symbols, "NA"]))
    indexed = [["", *header], *([str(i), *row] for i, row in enumerate(body))]
    total = ["Total", *["1"] * (len(header) - 1)]
    forms = [layouts.r_table(cells), text(indexed), text([*cells, total])]
    for content in (*forms, layouts.r_table([*cells, total]), text([*cells, [], ["Source: a b"]])):
        assert sorted(read(file(content), symbols)) == sorted(held(layout, table))


@given(table=tables())
def test_the_files_of_mark(file, table):
    path = file(layouts.mark(labelled(table, ["0", "1", "2", "NA"])))
    assert sorted(read(path, ["0", "1", "2"])) == sorted(table)


@pytest.mark.slow
@pytest.mark.parametrize("container", layouts.CONTAINERS)
@settings(max_examples=5)
@given(table=tables(least=2), layout=st.sampled_from(HEADED[:3]))
def test_any_container_gives_the_same(file, container, table, layout):
    table = [[*row, 0] for row in table]  # empty cells at a row's end are no steps
    assert read(file(layouts.CONTAINERS[container](layout(labelled(table))))) == table


def damaged(content, random):
    data = bytearray(content)
    for _ in range(random.integers(1, 4)):
        at, size = random.integers(len(data) + 1), random.integers(1, 9)
        junk = [random.bytes(size), b"", b'"', b"\n", b",", b";", b" ", b"/*", b"-", b"e999", b":"]
        data[at : at + random.choice([0, 1, size, 9999], p=[0.3, 0.4, 0.2, 0.1])] = random.choice(
            np.array(junk, object)
        )
    return bytes(data)


ROWS = labelled([[0, 1, 1, -1], [1, 1, 0, 0], [0, 0, 1, 1]], ["0", "1", "NA"])
DATED = "id,date,weight,symbol\na,13/01/2024 10:00,2,0\na,14/01/2024 10:00,2,1\nb,1 Feb 24,1,1\n"
WHOLE = {
    **{x.__name__: text(x(ROWS)).encode() for x in TABLES},
    "R": layouts.r_table(layouts.long(ROWS)).encode(),
    "MARK": layouts.mark(ROWS).encode(),
    "array": layouts.array(ROWS),
    "dates": DATED.encode(),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*WHOLE, *layouts.CONTAINERS])
def test_a_damaged_file_gives_a_value_or_names_itself(file, kind):
    content = WHOLE.get(kind) or layouts.CONTAINERS[kind](layouts.long(ROWS))
    options = {"weight_column": "weight"} if kind == "dates" else {}
    random, messages = np.random.default_rng(0), []
    for _ in range(150 if kind in WHOLE else 8 if kind == "mat" else 40):
        try:
            found = read(file(damaged(content, random)), ["0", "1"], **options)
            assert {code for y in found for code in y} <= {-1, 0, 1}
        except ValueError as error:
            messages.append(str(error))
    assert [x for x in messages if "table.csv" not in x or "\n" in x] == []
    assert messages
