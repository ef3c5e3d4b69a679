"""A hunt for wrong answers: seeded problems of many kinds, judged in extended precision."""

from collections.abc import Iterator

from benchmarks import timing
from benchmarks.hunt.families import FAMILIES
from benchmarks.hunt.judging import Tally, hunt

HEADER = (
    "Family",
    "Rows",
    "Well-conditioned",
    "Wrong verdicts",
    "Values off",
    "Withheld, well-conditioned",
    "Withheld, others",
    "`rho` alone withheld",
    "Other methods",
)
_ROWS = 50_000


def rows() -> Iterator[list[str]]:
    each, total = -(-_ROWS // len(FAMILIES)), Tally()
    for family in FAMILIES:
        tally = hunt(family, each, each // 10, timing.pool().map)
        total = Tally(*map(sum, zip(total[:-1], tally[:-1])))
        yield _row(family.name, tally)
    yield _row("All", total)


def _row(name: str, tally: Tally) -> list[str]:
    return [name, *(f"{count:,}" for count in tally[:-1]), ", ".join(tally.methods)]
