"""A hunt for a wrong "safe" in whole workflows: measure a machine, design, and try the design."""

import itertools
from collections import Counter
from collections.abc import Iterator

import jax

from benchmarks import timing
from benchmarks.workflows.judging import FAMILIES, LAWS, Family, judge

_COLUMNS = {
    "machines": "Machines",
    "unstable_loops": "Unstable loops",
    "designs": "Designs",
    "diverging": "Diverge",
    "bare": "Of those, safe without the band",
    "between": "Safe with it, by a resonance between two lines",
    "wrong": "Safe with it otherwise",
    "good": "Good, of a tenth",
}
HEADER = ("Data", *_COLUMNS.values(), "Good, but refused")


def rows() -> Iterator[list[str]]:
    total: Counter[str] = Counter()
    for family in FAMILIES:
        # Machines with one law share compiled code, which a process can hold only so much of.
        seeds = sorted(range(family.machines), key=lambda seed: seed % len(LAWS))
        counts = sum(timing.pool().map(_quickly, itertools.repeat(family), seeds), Counter())
        total += counts
        yield _row(family.name, counts)
    yield _row("All", total)


def _quickly(family: Family, seed: int) -> Counter[str]:
    """Each order of model is compiled anew, and optimising that code would be most of the work."""
    jax.config.update("jax_disable_most_optimizations", True)
    return judge(family, seed)


def _row(name: str, counts: Counter[str]) -> list[str]:
    refused = f"{counts['refused']:,} ({counts['refused'] / max(counts['good'], 1):.1%})"
    return [name, *(f"{counts[key]:,}" for key in _COLUMNS), refused]
