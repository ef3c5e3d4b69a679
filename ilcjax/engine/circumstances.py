"""What a reader must know of a sweep's problem to read its results rightly."""

from typing import NamedTuple


class Circumstances(NamedTuple):
    """`notes` are sentences for the user: what was assumed, and what the results leave out."""

    shift: int
    domain: str
    dt: float | None
    has_reference: bool
    notes: list[str]
    measured: bool = False
