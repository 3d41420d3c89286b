"""The table in a Hessian's pass: its entries' derivatives, and the chain rule for the pairs."""

from khmm_torch.inference.backends.numba.hessian import direction
from khmm_torch.inference.backends.numba.records import Doubles, Job
from khmm_torch.inference.backends.numba.table import first_derived, parts, shrinkage
from khmm_torch.inference.backends.numba.vectors import add_multiple, clear
from khmm_torch.runtime.simd import WIDE
from khmm_torch.runtime.subroutines import inlined, subroutine


@inlined
def build(job: Job, emissions: Doubles) -> None:
    states, second = job.states, job.second
    apart = job.table.size * states * states * WIDE
    clear(second.pairs, second.blocks * apart)
    if job.table.size > first_derived(job):
        clear(second.tangents, second.blocks * apart)
        for k in range(states * states):
            second.tangents[direction(job, k // states, k % states, apart) + k * WIDE] = 1
        for entry in range(first_derived(job), job.table.size):
            _product_rule(job, entry, emissions, False)


@inlined
def pull_back(job: Job, emissions: Doubles) -> None:
    """The table's score must have been pulled back already."""
    for entry in range(job.table.size - 1, first_derived(job) - 1, -1):
        _product_rule(job, entry, emissions, True)


@subroutine
def _product_rule(job: Job, entry: int, emissions: Doubles, backward: bool) -> None:
    """From the tangents of an entry's parts to its own, or from its pairs to theirs.

    Going backward adds the pairs that have one direction in each part.
    """
    states, width, table, (left, row, right) = job.states, job.width, job.table, parts(job, entry)
    factor = shrinkage(job, entry, left, right)
    for block in range(job.second.blocks):
        if job.halt[0]:
            return
        at = block * table.size * states * states * WIDE
        tangents, pairs = job.second.tangents + at, job.second.pairs + at
        for i in range(states):
            for x in range(states):
                between = factor * emissions[row * width + x]
                first = ((left * states + i) * states + x) * WIDE
                before = between * table.matrices[(left * states + i) * width + x]
                for j in range(states):
                    whole = ((entry * states + i) * states + j) * WIDE
                    last = ((right * states + x) * states + j) * WIDE
                    after = between * table.matrices[(right * states + x) * width + j]
                    if backward:
                        score = between * table.score[(entry * states + i) * width + j]
                        add_multiple(pairs + first, after, pairs + whole, WIDE)
                        add_multiple(pairs + last, before, pairs + whole, WIDE)
                        add_multiple(pairs + last, score, tangents + first, WIDE)
                    else:
                        add_multiple(tangents + whole, after, tangents + first, WIDE)
                        add_multiple(tangents + whole, before, tangents + last, WIDE)


@inlined
def write(job: Job, half_hessian: Doubles, carry: Doubles) -> None:
    states, second, entries = job.states, job.second, job.rows * job.states
    for p in range(entries):
        row, column = p // states, p % states
        pairs = second.pairs + direction(job, row, column, job.table.size * states * states * WIDE)
        sensitivity = second.sensitivity + direction(job, row, column, states * WIDE)
        for q in range(entries):
            half_hessian[p * entries + q] = pairs[q * WIDE]
        for j in range(states):
            carry[p * states + j] = sensitivity[j * WIDE]
