"""Verdicts along a grid axis in which M is affine, from a few of its samples.

A *line* is the samples that differ only in that axis. Along it ‖M‖₂ is convex, and so is its worst
value over an error band. So the samples that pass a test are an interval, and `analysis/convex.py`
finds its ends.

One line in every few is searched with the norm's values. The lines after it are much like it, so
they start from its ends, where three tests against 1 usually settle them. Whatever is not proved in
this way is computed sample by sample, so the table is the same either way.

A non-causal map may converge where it is not monotonic. The norm with sample n weighted by
exp(rate·n) bounds ρ(M), and at one rate it is convex too. So two samples that pass at the same rate
prove all between them. Divergence is not convex, unless M is symmetric, so that ρ(M) = ‖M‖₂.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

from ilcjax.analysis import convex, robust
from ilcjax.analysis.radius.methods import DIAGONAL, SYMMETRIC
from ilcjax.analysis.results import Need, Proof
from ilcjax.analysis.tolerances import tolerances
from ilcjax.core import devices
from ilcjax.core.status import LOOP_FAULTS, Status
from ilcjax.engine.kernel import Kernel
from ilcjax.engine.sizing import power_of_two
from ilcjax.engine.space import Values
from ilcjax.metrics import columns, robustness, verdicts
from ilcjax.metrics.columns import UNKNOWN, Columns
from ilcjax.metrics.first_pass import RATE
from ilcjax.metrics.refinement import RowMap

_VALUES = ("norm2", "monotonic", "never_grows")
_FROM_RADIUS = {"converges", "region"}
# A line takes about five values without a guess, and three values or tests with one. A search that
# needs far more has met a norm that stays at 1, of which convexity proves nothing.
_USUAL_VALUES, _USUAL_TESTS = 5, 3
_MOST_TESTS, _SPARE_VALUES = 8, 4
# Guesses at the share of a line's time that goes on rows that convexity leaves open, and on those
# that diverge. On the stage the weighted norm proves the others with about so many samples a line.
_LEFT_OPEN, _DIVERGENT, _USUAL_WEIGHTED = 0.5, 0.3, 9
# The least and the most lines that take their guess from one, itself included.
_ALIKE = 8, 32
# The rows that are searched together. The search holds some 100 bytes for each.
_ROWS_ON_CPU, _ROWS_ON_ACCELERATOR = 1 << 17, 1 << 21
_SEARCH_SECONDS = 3e-7  # for each row, in NumPy
# Where the computed bound over a band is not itself convex, two passes prove the rows between them
# only if they have this share to spare. A row's own search, which may end 2.5% above its best bound
# (`analysis/robust.py`), would then pass too.
_LOOSE_BOUND = 0.03
_TINY = 1e-100  # a bound that gives only a sign

Compute = Callable[[Kernel, np.ndarray], Columns]  # a kernel's columns, for some rows


class Lines:
    """The columns of one kernel, for rows that come a line at a time.

    Attributes:
        batch: The most rows to search together.
        solved: How many samples have been computed for a verdict, by a test or a value.
    """

    def __init__(self, kernel: Kernel, axis: str, count: int, repeats: int, lines: float) -> None:
        """`count` is the axis's length, `repeats` the space's, and `lines` how many a core has."""
        self._kernel, self.axis, self._count, self.solved = kernel, axis, count, 0
        wanted, plan = kernel.plan.wanted, kernel.plan
        self._flags = [flag for flag in ("monotonic", "never_grows", "robust") if flag in wanted]
        self._needs_radius = bool(_FROM_RADIUS & set(wanted))
        rest = [name for name in wanted if name not in {*self._flags, *_FROM_RADIUS}]
        if self._needs_radius:
            self._flags = list(dict.fromkeys(["monotonic", *self._flags]))
            if plan.radius_method is DIAGONAL and "rho" not in rest:
                rest.append("rho")  # which costs next to nothing
            if plan.radius_method is SYMMETRIC and "never_grows" not in self._flags:
                self._flags.append("never_grows")
        with devices.float64_on(kernel.device):
            self._is_loose = "robust" in wanted and not robustness.has_convex_bound(kernel.abstract)
        if self._is_loose:
            self._flags = list(dict.fromkeys(["monotonic", *self._flags]))
        self._rest = kernel.with_columns(tuple(rest), plan.single) if rest else None
        self._tests = kernel.with_columns(("monotonic",)) if "monotonic" in self._flags else None
        self._values: dict[str, Kernel] = {
            flag: kernel.with_columns(("robust_norm2",) if flag == "robust" else _VALUES)
            for flag in self._flags
        }
        self._alike = int(np.clip(repeats, *_ALIKE))
        on_accelerator = devices.is_accelerator(kernel.device)
        most = _ROWS_ON_ACCELERATOR if on_accelerator else _ROWS_ON_CPU
        # The lines that go first should fill one batch of values, and no more.
        groups = min(lines / self._alike, most / count / self._alike, kernel.batch)
        first = power_of_two(math.ceil(groups))
        self.batch = min(first * self._alike * count, max(most // count, 1) * count, 2 * most)
        self._at_once = first

    @staticmethod
    def serves(kernel: Kernel) -> bool:
        """Whether it wants a verdict that convexity can give, and no costly figure of the norm."""
        plan, wanted = kernel.plan, set(kernel.plan.wanted)
        figures = columns.needs_of(wanted - {"monotonic", "never_grows", *_FROM_RADIUS})
        if plan.radius_method is DIAGONAL:
            figures &= ~(Need.RADIUS | Need.RADIUS_TEST)
        if figures or "robust_norm2" in wanted:
            return False
        if "robust" in wanted:
            return plan.bounds_band
        if plan.radius_method is DIAGONAL:
            return bool(wanted & {"monotonic", "never_grows", "region"})
        return bool(wanted & {"monotonic", "never_grows", *_FROM_RADIUS})

    @property
    def seconds(self) -> float:
        """About how long a row takes, as its share of the line."""
        per_line = 0.0
        for flag, kernel in self._values.items():
            follower = self._tests if self._tests and flag == "monotonic" else kernel
            per_line += _USUAL_VALUES * kernel.load.seconds / self._alike
            per_line += _USUAL_TESTS * follower.load.seconds
        seconds = per_line / self._count + _SEARCH_SECONDS
        seconds += self._share_solved * self._kernel.load.seconds
        return seconds + (self._rest.load.seconds if self._rest else 0)

    @property
    def _share_solved(self) -> float:
        """About what share of the rows still need the kernel of all the columns."""
        plan = self._kernel.plan
        if self._is_loose:
            return _LEFT_OPEN
        if not self._needs_radius or plan.radius_method in (DIAGONAL, SYMMETRIC):
            return 0.0
        if plan.takes_rate:
            return min(_DIVERGENT + _USUAL_WEIGHTED / self._count, _LEFT_OPEN)
        return _LEFT_OPEN

    def expect(self, rows: float) -> None:
        """As `Kernel.expect`."""
        for kernel in filter(None, (self._tests, *self._values.values())):
            kernel.expect(_USUAL_TESTS * rows / self._count, self._at_once)
        if self._rest:
            self._rest.expect(rows)

    def prepare(self) -> None:
        """Start to compile what is sure to be needed."""
        for kernel in filter(None, (*self._values.values(), self._tests, self._rest)):
            kernel.prepare()

    def columns(
        self, values: Values, count: int, among: int, device: jax.Device, map_rows: RowMap
    ) -> Columns:
        """As `Kernel.columns`."""

        def compute(
            kernel: Kernel, rows: np.ndarray, rates: np.ndarray | None = None, among: int = among
        ) -> Columns:
            given = _rows_of(values, rows) | ({} if rates is None else {RATE: rates})
            parts = [
                kernel.columns(_rows_of(given, some), len(some), among, device, map_rows)
                for some in np.split(np.arange(len(rows)), range(0, len(rows), kernel.batch)[1:])
            ]
            return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

        table: Columns = {"status": np.zeros(count, np.int8), "detail": np.zeros(count, np.int32)}
        signs = {flag: np.zeros(count, np.int8) for flag in self._flags}
        radii = np.full(count, Proof.NONE, np.int8)  # what is proved of those not monotonic
        method, singly = self._kernel.plan.radius_method, _Singly(self._kernel, compute)
        for rows in self._lines(values):
            along = values[self.axis][rows[0]]
            points, first, places = np.unique(along, return_index=True, return_inverse=True)
            for flag in self._flags:
                of_lines = partial(compute, among=len(rows))
                spare = _LOOSE_BOUND if self._is_loose and flag == "robust" else 0.0
                search = _Search(points, rows[:, first], flag, of_lines, spare)
                found = self._signs(search)[:, places]
                if spare:
                    # A failure of such a bound only steers the search. One of the nominal plant,
                    # which is in the band, is a proof.
                    found = np.where(signs["monotonic"][rows] > 0, 1, np.minimum(found, 0))
                signs[flag][rows] = found
                for name, faults in search.faults.items():
                    table[name][rows] = np.maximum(table[name][rows], faults[:, None])
            if self._needs_radius and self._kernel.plan.takes_rate:
                own = rows[:, first]
                is_open = (signs["monotonic"][own] > 0) & (table["status"][own] == Status.OK)
                converges = convex.covered(is_open, partial(singly.passing_rates, own))
                radii[rows[converges[:, places]]] = Proof.BELOW_ONE
        if self._needs_radius and method is SYMMETRIC:
            radii[signs["never_grows"] > 0] = Proof.ABOVE_ONE
        table |= {flag: sign < 0 for flag, sign in signs.items()}
        is_filled = np.all(list(signs.values()), 0) | (table["status"] != Status.OK)
        if self._needs_radius and method is not DIAGONAL:
            is_filled &= table["monotonic"] | (radii != Proof.NONE) | (table["status"] != Status.OK)
        is_filled[singly.rows] = False
        if self._rest and is_filled.any():
            rows = np.flatnonzero(is_filled)
            rest = compute(self._rest, rows)
            # A fault in another column withholds the verdicts too, in ways that the kernel knows.
            is_filled[rows] = rest["status"] == table["status"][rows]
            _place(table, rows, rest, count)
        if self._needs_radius:
            evidence = {"monotonic": table["monotonic"], "rho": np.full(count, np.nan)}
            if "rho" in table:
                evidence["rho"] = table["rho"]
            table |= verdicts.with_verdicts(evidence, rho_status=radii)
            is_filled &= (table["region"] != UNKNOWN) | (table["status"] != Status.OK)
        singly.solve(np.setdiff1d(np.flatnonzero(~is_filled), singly.rows))
        for rows, part in singly.parts:
            _place(table, rows, part, count)
        self.solved += singly.solved
        return {name: table[name] for name in (*self._kernel.plan.wanted, "status", "detail")}

    def _lines(self, values: Values) -> Iterator[np.ndarray]:
        """The rows as (lines, points), for each set of lines with the same points."""
        along = values[self.axis]
        is_first = np.arange(len(along)) == 0
        for name in values.keys() - {self.axis}:
            is_first[1:] |= values[name][1:] != values[name][:-1]
        ends = np.append(np.flatnonzero(is_first), len(along))
        starts = defaultdict(list)
        for start, stop in itertools.pairwise(ends):
            if stop - start > _USUAL_VALUES:
                starts[along[start:stop].tobytes()].append(start)
        for points, firsts in starts.items():
            yield np.array(firsts)[:, None] + np.arange(len(points) // along.itemsize)

    def _signs(self, search: "_Search") -> np.ndarray:
        """For each line and point: −1 for a pass, 1 for a failure, and 0 if neither is proved."""
        lines, count = search.rows.shape
        values, rounds = self._values[search.flag], count.bit_length() + _SPARE_VALUES
        found, every = np.zeros((lines, count), np.int8), np.arange(lines)
        firsts, leader = every[:: self._alike], every - every % self._alike
        found[firsts] = search.run(values, firsts, np.array([0, count - 1]), rounds, count)
        passes = found[leader] < 0
        guesses = np.stack([passes.argmax(1), count - 1 - passes[:, ::-1].argmax(1)], 1)
        guesses[~passes.any(1)] = search.least[leader][~passes.any(1), None]
        # Where most of a line could not be proved, those like it are not tried.
        is_promising = ((found[leader] != 0).mean(1) > 0.5) | search.is_faulty[leader]
        is_left = (every != leader) & is_promising
        if self._tests and search.flag == "monotonic":
            tested = every[is_left & passes.any(1)]
            found[tested] = search.run(self._tests, tested, guesses[tested], _MOST_TESTS)
        left = every[is_left & ~found.all(1) & ~search.is_faulty]
        found[left] = search.run(values, left, guesses[left], rounds)
        self.solved += search.solved
        return found


class _Singly:
    """The rows that are computed by themselves, with all their columns.

    Attributes:
        parts: Some rows and their columns, for each call.
        solved: How many samples were computed, with those that were only tested at another's rate.
    """

    def __init__(self, kernel: Kernel, compute: Callable[..., Columns]) -> None:
        self._compute, self.solved = partial(compute, kernel), 0
        self.parts: list[tuple[np.ndarray, Columns]] = []

    @property
    def rows(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(rows for rows, _ in self.parts)])

    def solve(self, rows: np.ndarray) -> None:
        if rows.size:
            self.parts.append((rows, self._compute(rows)))
            self.solved += rows.size

    def passing_rates(
        self, rows: np.ndarray, lines: np.ndarray, at: np.ndarray, rates: np.ndarray
    ) -> np.ndarray:
        """A `convex.Witness` for rows of shape (lines, points), whose members are the rates."""
        table, is_own = self._compute(rows[lines, at], rates), np.isnan(rates)
        # At a rate of its own choice, a row is computed just as in a sweep without lines.
        self.parts.append((rows[lines, at][is_own], _rows_of(table, is_own)))
        self.solved += len(lines)
        return np.where(table["status"] == Status.OK, table[RATE], np.nan)


class _Search:
    """The search of some lines for one verdict. `rows` has the shape (lines, points).

    A bound over a band counts as higher by the share `spare`.

    Attributes:
        faults: The `status` and `detail` of each line, if they hold for all of it.
        least: Where the least value of each line was seen.
    """

    def __init__(
        self, points: np.ndarray, rows: np.ndarray, flag: str, compute: Compute, spare: float
    ) -> None:
        self.points, self.rows, self.flag, self._compute = points, rows, flag, compute
        self.faults = {name: np.zeros(len(rows), int) for name in ("status", "detail")}
        self.least, self._lowest = np.zeros(len(rows), int), np.full(len(rows), np.inf)
        self._spare, self.solved = spare, 0

    @property
    def is_faulty(self) -> np.ndarray:
        return np.asarray(self.faults["status"] != Status.OK)

    def run(
        self, kernel: Kernel, lines: np.ndarray, guesses: np.ndarray, rounds: int, step: int = 1
    ) -> np.ndarray:
        def bounds(which: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own = lines[which]
            table = self._compute(kernel, self.rows[own, at])
            self.solved += len(own)
            # A loop's stability does not depend on the axis, so one sample shows it for the line.
            for name, column in self.faults.items():
                column[own] = np.where(np.isin(table["status"], LOOP_FAULTS), table[name], 0)
            lower, upper = _distance_from_one(table, self.flag, self._spare)
            is_lower = upper < self._lowest[own]
            self.least[own[is_lower]], self._lowest[own[is_lower]] = at[is_lower], upper[is_lower]
            return lower, upper

        guesses = np.broadcast_to(guesses, (len(lines), 2))
        return convex.signs(self.points, guesses, bounds, rounds, step)


def _distance_from_one(table: Columns, flag: str, spare: float) -> tuple[np.ndarray, np.ndarray]:
    """Bounds on a convex function that is negative where the flag is true, or else NaN."""
    lower, upper = np.full((2, len(table["status"])), [[-np.inf], [np.inf]])
    if flag == "robust":
        # Only the least bound over all scalings is convex, and each row's lies a little above it.
        # So a row is filled in only where any such bound would give the same verdict.
        value = np.where(np.isfinite(table["robust_norm2"]), table["robust_norm2"], np.nan)
        value = value * (1 + spare)
        lower, upper = value * (1 - 2 * robust.GAP) - 1, value * (1 + 2 * robust.GAP) - 1
    else:
        if "norm2" in table:
            limits = tolerances(float)
            error = 2 * (limits.width + limits.confirmation) * np.maximum(table["norm2"], 1)
            lower, upper = table["norm2"] - 1 - error, table["norm2"] - 1 + error
        lower = np.where(table[flag], lower, np.maximum(lower, _TINY))
        upper = np.where(table[flag], np.minimum(upper, -_TINY), upper)
    is_sound = table["status"] == Status.OK
    return np.where(is_sound, lower, np.nan), np.where(is_sound, upper, np.nan)


def _rows_of(values: Values, rows: np.ndarray) -> Values:
    return {name: column[rows] for name, column in values.items()}


def _place(table: Columns, rows: np.ndarray, part: Columns, count: int) -> None:
    for name, column in part.items():
        table.setdefault(name, np.zeros(count, column.dtype))[rows] = column
