"""A sweep as a function from row numbers to columns, on this machine's cores or devices."""

import itertools
import sys
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Self

import numpy as np

from ilcjax.core import devices, process
from ilcjax.core.aliases import Progress
from ilcjax.core.errors import InputError, require_choice
from ilcjax.core.status import INPUT_FAULTS, explain
from ilcjax.engine.affinity import not_shown_affine
from ilcjax.engine.circumstances import Circumstances, assumptions_of
from ilcjax.engine.kernel import Kernel
from ilcjax.engine.lines import Lines
from ilcjax.engine.sizing import LARGEST_CHUNK
from ilcjax.engine.space import Point, Space, Values
from ilcjax.engine.template import Build, ProblemTemplate, Structure
from ilcjax.engine.tiles import Tile
from ilcjax.execution import eager
from ilcjax.metrics import columns, safety
from ilcjax.metrics.columns import Columns
from ilcjax.metrics.edge_notes import diagnose
from ilcjax.metrics.history import History
from ilcjax.metrics.notes import structural_notes, structural_warnings, task_notes
from ilcjax.metrics.refinement import RowMap

# A chunk is the unit of storing and resuming. This limits the work that an interruption can lose.
_CHUNK_SECONDS = 2.0
# Searching along an axis needs a proof and further code. It must save this many seconds of a core,
# and at least a quarter of the work.
_LEAST_SAVING, _MOST_SHARE = 0.5, 0.75


class Job:
    """A function that builds problems, a space of its arguments, and the columns wanted of it.

    Use it in a `with` block, which holds its threads. On a CPU it takes `cores` of them, or all.
    With `on_cluster`, `device` is for the workers, and this process keeps to its CPU. For
    `further_rows`, see `expect_further`. A job that differs only in its columns can be given as
    `like`, so that the problem is not traced again.
    Without `vetoes` it computes only what is asked, for designs that are known to be safe.

    Attributes:
        asked: The columns that were asked for, or the default ones, and any band's bound.
        wanted: Those, any evidence that can veto a design, and if it `ranks` designs, `expected`.
        has_measured_response: Whether the law is tested on a measured response.
        has_band: Whether a plant has an error band.
        expected: The columns that compare designs under noise, or none if there is no noise.
    """

    template: ProblemTemplate
    kernels: dict[Structure, Kernel]

    def __init__(
        self,
        build: Build,
        space: Space,
        metrics: Iterable[str] | None = None,
        precision: str = "float64",
        device: str | None = None,
        further_rows: float = 0,
        cores: int | None = None,
        on_cluster: bool = False,
        like: "Job | None" = None,
        ranks: bool = False,
        vetoes: bool = True,
    ) -> None:
        single = (
            require_choice(precision, ("float64", "float32"), "analysis.precision") == "float32"
        )
        self.space, self._on_cluster = space, on_cluster
        self.requested_device = device and require_choice(device, ("cpu", "gpu"), "device")
        self.devices = [devices.host()] if on_cluster else devices.local_devices(device)
        with eager.in_numpy_float64():
            self.template = like.template if like else ProblemTemplate.of(build, space)
            measured, self.has_measured_response = self.template.measurements_tested()
        self.has_band = self.template.banded
        self.asked = columns.choose(
            metrics, self.template.simulates, measured, self.has_measured_response, self.has_band
        )
        if self.has_band and vetoes:  # a pick from the asked columns alone could be unsafe
            self.asked = safety.with_band(self.asked, taken=space.swept)
        self.wanted = self.asked
        if vetoes:
            simulates = self.template.simulates
            self.wanted = safety.with_evidence(self.asked, self.has_measured_response, simulates)
        if self.has_band and "robust_norm2" not in self.asked:  # its verdict will do
            self.wanted = tuple(name for name in self.wanted if name != "robust_norm2")
        self.expected = tuple(columns.EXPECTED.values()) if self.template.noisy else ()
        if set(self.expected) & set(space.swept):  # the study keeps its names, and its ranking
            self.expected = ()
        if ranks and "error_final" in self.wanted:
            self.wanted = tuple(dict.fromkeys([*self.wanted, *self.expected]))
        space.refuse_names(self.wanted)
        self._arguments = (build, space, self.wanted, precision, device)
        traced = {key: kernel.traced for key, kernel in like.kernels.items()} if like else {}
        self.kernels = {
            key: Kernel(self.template, key, self.wanted, single, self.devices[0], traced.get(key))
            for key in self.template.windows
        }
        self.expect_further(further_rows)
        # XLA does not spread one loop over cores, so batches run side by side. A second thread
        # for each accelerator keeps it fed.
        self.on_accelerator, count = devices.is_accelerator(self.devices[0]), len(self.devices)
        self._cores = cores or max(process.cores(), count)
        self.threads = 2 * count if self.on_accelerator else self._cores
        self._stack, self._local = ExitStack(), threading.local()

    def __enter__(self) -> Self:
        turns = itertools.cycle(self.devices)

        def take_device() -> None:
            self._local.device = next(turns)

        if any(kernel.load.uses_lapack for kernel in self.kernels.values()) and self.space.size > 1:
            import scipy.linalg  # noqa: F401  (its BLAS must be loaded before it can be limited)

            self._stack.enter_context(process.one_blas_thread())
        self._pool = ThreadPoolExecutor(self.threads, initializer=take_device)
        self._stack.callback(self._pool.shutdown, cancel_futures=True)
        self._map_rows: RowMap = map
        if self.on_accelerator:  # its few large batches would leave most of the cores idle
            helpers = ThreadPoolExecutor(self._cores)
            self._stack.callback(helpers.shutdown, cancel_futures=True)
            self._map_rows = helpers.map
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def expect(self, rows: float, at_once: int = sys.maxsize) -> None:
        """Say about how many rows are still to come, which decides whether they are compiled.

        At first a job expects its whole space. Once it has compiled its code, it keeps to that.
        `at_once` limits a CPU's batch, for rows that come a few at a time.
        """
        self._is_sweep = False
        for kernel in self.kernels.values():
            kernel.expect(rows / len(self.kernels), at_once)

    def expect_further(self, rows: float) -> None:
        """Expect the whole space, and then so many rows more. A cluster's workers do the same."""
        self.recipe = (*self._arguments, rows)
        self.expect(self.space.size + rows)
        self._is_sweep = True

    def prepare(self) -> None:
        """Start to compile, so that the caller can do other work before it asks for any rows."""
        if self.on_accelerator:  # there the size of batch depends on what is asked
            return
        if self.lines:
            next(iter(self.lines.values())).prepare()
        else:
            self.first_kernel.prepare(self.tile)
            self.first_kernel.prepare_second_pass(self.space.size / len(self.kernels))

    @property
    def along(self) -> str | None:
        """The grid axis, if any, along which the sweep's verdicts come from convexity."""
        return next((lines.axis for lines in self.lines.values()), None)

    @cached_property
    def lines(self) -> dict[Structure, Lines]:
        """The searches along the longest axis in which M is affine. Empty if they would not pay."""
        with eager.in_numpy_float64():
            if not all(map(Lines.serves, self.kernels.values())):
                return {}
        space, plain = self.space, self.seconds_per_row
        grids = {n: g.count for n, g in space.grids.items() if n not in self.template.plain}
        for name in sorted(grids, key=grids.__getitem__, reverse=True):
            each = space.size / grids[name] / len(self.kernels) / self.threads
            found = {
                structure: Lines(kernel, name, grids[name], space.repeats, each)
                for structure, kernel in self.kernels.items()
            }
            seconds = max(lines.seconds for lines in found.values())
            if seconds > _MOST_SHARE * plain or (plain - seconds) * space.size < _LEAST_SAVING:
                break
            if not not_shown_affine(self.template, [name], whole_row=True):
                for lines in found.values():
                    lines.expect(space.size / len(found))
                return found
        return {}

    @cached_property
    def tile(self) -> Tile | None:
        """The batches' shape, if a CPU compiles them for a whole grid of designs and plants."""
        kernel = self.first_kernel
        if not self._is_sweep or self.on_accelerator or not kernel.is_compiled:
            return None
        if len(self.kernels) > 1 or self.space.varying.keys() != self.space.swept.keys():
            return None
        tile = Tile.of(self.space, self.template.traced, kernel.load, kernel.batch)
        return None if not tile or self.lines else tile

    def _computing(self, along: str | None) -> Mapping[Structure, Kernel | Lines]:
        return self.lines if along and along == self.along else self.kernels

    def with_columns(self, metrics: Iterable[str], rows: float, vetoes: bool = True) -> "Job":
        """A new job for about `rows` of the same samples, in float64, with other columns."""
        like = None if self._on_cluster else self
        job = Job(
            self.template.build,
            self.space,
            metrics,
            device=self.requested_device,
            like=like,
            vetoes=vetoes,
        )
        job.expect(rows)
        return job

    @property
    def first_kernel(self) -> Kernel:
        return next(iter(self.kernels.values()))

    @property
    def is_causal(self) -> bool:
        return all(kernel.plan.causal for kernel in self.kernels.values())

    @property
    def seconds_per_row(self) -> float:
        return max(kernel.load.seconds for kernel in self.kernels.values())

    @property
    def small_batch(self) -> int:
        """A batch that spreads a few rows over the cores. It is larger if they are cheap."""
        if self.seconds_per_row < 2e-5:
            return 128
        return 32 if self.seconds_per_row < 1e-3 else 8

    @property
    def operations_per_row(self) -> float:
        return max(kernel.load.operations for kernel in self.kernels.values())

    @cached_property
    def circumstances(self) -> Circumstances:
        problems = [kernel.abstract for kernel in self.kernels.values()]
        with eager.in_numpy_float64():
            assumed, warnings, rests_on = assumptions_of(self.template)
            notes = assumed + [note for abstract in problems for note in structural_notes(abstract)]
            if any(abstract.plant.output_is_state for abstract in problems):
                notes += task_notes(self.template.lifted_at({}))
        for kernel in self.kernels.values():
            warnings += structural_warnings(kernel.abstract, kernel.has_frequency_response)
        first = problems[0]
        return Circumstances(
            self.template.shift,
            first.domain,
            first.dt,
            first.has_reference,
            list(dict.fromkeys(notes)),
            self.has_measured_response,
            list(dict.fromkeys(warnings)),
            rests_on,
            assumed,
        )

    def forecast(self, rows: float, cores: int = 0, searched: bool = False) -> dict[str, float]:
        """The seconds that each column should take on this many rows. Empty for a GPU.

        They are `searched` if they come as the sweep's chunks do, a line at a time.
        """
        seconds: dict[str, float] = defaultdict(float)
        if self.on_accelerator:
            return seconds
        structures = list(self.template.structures.values())
        share = rows / len(structures) / max(min(cores or self.threads, rows), 1)
        for structure in structures:
            load = self.kernels[structure].load
            left = self.lines[structure].seconds / load.seconds if searched and self.lines else 1
            for column, part in load.by_column(share).items():
                seconds[column] += part * left
        return seconds

    @property
    def chunk_rows(self) -> int:
        if self.lines:
            return max(lines.batch for lines in self.lines.values())
        batch = max(kernel.batch for kernel in self.kernels.values())
        if self.tile:
            batch = self.tile.period
        by_time = min(_CHUNK_SECONDS / self.seconds_per_row, LARGEST_CHUNK)
        # Each structure's last batch in a chunk is partly padding, so each should get several.
        least = 4 * len(self.kernels) if len(self.kernels) > 1 else 1
        return batch * max(int(by_time / batch), least)

    def evaluate(self, values: Values, count: int) -> Columns:
        """The columns at any values of the swept parameters."""
        return self._start(values, count, count)()

    def of_rows(self, rows: np.ndarray, along: str | None = None) -> Columns:
        """The columns of some of the sweep's rows, exactly as `chunks` would give them."""
        return self._start(self.space.values(rows), len(rows), self.space.size, along=along)()

    def history(self, values: Point) -> History:
        return self.kernels[self.template.structure_at(values)].history(values)

    def frequency_response(self, values: Point) -> Columns | None:
        """One sample's gain over frequency, or None if its map varies with time."""
        structure = self.template.structure_at(values)
        return None if structure.is_refused else self.kernels[structure].frequency_response(values)

    def edge_notes(self, point: Mapping[str, float]) -> list[str]:
        """What the trial's two ends do to one sample."""
        kernel = self.kernels[self.template.structure_at(point)]
        if kernel.structure.is_refused or kernel.plan.causal or not kernel.has_frequency_response:
            return []
        row = self.evaluate({name: np.array([value], float) for name, value in point.items()}, 1)
        norm = row["norm2"][0] if "norm2" in row else np.nan
        history = self.history(point) if kernel.abstract.has_reference else None
        call = partial(kernel.on_one_sample, point)
        return diagnose(call, kernel.abstract, norm, history)

    def chunks(
        self, spans: Iterable[range], progress: Progress, along: str | None = None
    ) -> Iterator[tuple[range, Columns]]:
        """Compute spans of rows in order, starting enough ahead to keep every thread busy.

        The spans count the rows with the axis `along` fastest, as for `Space.rows_in`.
        """
        waiting: deque[tuple[range, Callable[[], Columns]]] = deque()
        backlog = 2 * self.threads * max(one.batch for one in self._computing(along).values())
        for span in spans:
            values = self.space.values(self.space.rows_in(span, along))
            waiting.append((span, self._start(values, len(span), self.space.size, progress, along)))
            if sum(len(rows) for rows, _ in waiting) - len(waiting[0][0]) >= backlog:
                rows, finish = waiting.popleft()
                yield rows, finish()
        for rows, finish in waiting:
            yield rows, finish()

    def _start(
        self,
        values: Values,
        count: int,
        among: int,
        progress: Progress | None = None,
        along: str | None = None,
    ) -> Callable[[], Columns]:
        """Start on `count` rows of a piece of work of `among` rows. The result waits for them."""
        share, tile = -(-among // len(self.kernels)), self.tile

        def work(kernel: Kernel | Lines, rows: np.ndarray) -> Columns:
            part = {name: column[_as_slice(rows)] for name, column in values.items()}
            compute = partial(self.first_kernel.columns, tile=tile) if tile else kernel.columns
            result = compute(part, len(rows), share, self._local.device, self._map_rows)
            if progress:
                progress(len(rows))
            return result

        batches = []
        for structure, rows in self.template.groups(values, count):
            kernel = self._computing(along)[structure]
            if tile:
                pieces = [own for own, _, _ in tile.cover(values, rows)]
            else:
                pieces = [rows[at : at + kernel.batch] for at in range(0, len(rows), kernel.batch)]
            batches += [(index, kernel, piece) for index, piece in enumerate(pieces)]
        batches.sort(key=lambda batch: batch[0])  # so that structures compile side by side
        tasks = [(rows, self._pool.submit(work, kernel, rows)) for _, kernel, rows in batches]

        def finish() -> Columns:
            table: Columns = {}
            for rows, task in tasks:
                for name, column in task.result().items():
                    table.setdefault(name, np.empty(count, column.dtype))[_as_slice(rows)] = column
            whole = {name: values[name].astype(np.int64) for name in self.template.whole}
            return values | whole | table

        return finish

    def refuse_if_all_faulty(self, statuses: Iterable[int]) -> None:
        """Raise the first sample's fault as bad input, if every sample has such a fault."""
        if not set(statuses) <= INPUT_FAULTS:
            return
        with eager.in_numpy_float64():
            self.template.lifted_at(self.space.point(0))
        first = self.of_rows(np.arange(1))
        key, cause = explain(first["status"][0], first["detail"][0])
        raise InputError(cause, key)


def _as_slice(rows: np.ndarray) -> slice | np.ndarray:
    """Rising row numbers as a slice where they have no gaps, which copies much faster."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows
