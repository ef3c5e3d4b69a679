"""The code for the samples of one structure.

A kernel traces "lift the problem, then compute" as one function of the swept values, and maps it
over a batch with `vmap`. A batch is padded to one of a few fixed sizes, as each size is compiled.
A sweep's batch may instead be a tile (`tiles.py`).
"""

import math
import sys
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from typing import cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.analysis.radius.methods import FOURIER
from ilcjax.analysis.results import Need
from ilcjax.core import devices
from ilcjax.core.activity import doing
from ilcjax.core.aliases import PyTree
from ilcjax.engine import fingerprints, reuse, sizing
from ilcjax.engine.reuse import Code
from ilcjax.engine.space import Point, Values
from ilcjax.engine.template import ProblemTemplate, Structure, padded
from ilcjax.engine.tiles import Tile
from ilcjax.execution import choice
from ilcjax.execution.compiled import Result
from ilcjax.metrics import columns, frequency_response, refinement
from ilcjax.metrics.columns import Columns
from ilcjax.metrics.first_pass import RATE
from ilcjax.metrics.history import History, illustrate
from ilcjax.metrics.refinement import Computation, OnBatch, OnRow, Probe, RowMap, Runner
from ilcjax.problem.lifting import LiftedProblem

# Rows seldom fill their batches: a search or the ends of an interval take several rounds.
_FURTHER_CALLS = 6
_ROWS_FOR_SECOND_PASS = 1000  # a few in a hundred are usually left to it


class Kernel:
    """The computations on one structure. Each is traced when it is first used.

    Attributes:
        traced: What tracing its problem showed. A kernel for other columns can be given that.
        abstract: The lifted problem, with shapes in place of its arrays.
        plan: How its columns are computed.
        load: What a sample costs.
        batch: The most rows computed at once.
        after_tracing: Called after each tracing. It may raise, so that the code is not kept.
    """

    def __init__(
        self,
        template: ProblemTemplate,
        structure: Structure,
        wanted: tuple[str, ...],
        single: bool,
        device: jax.Device,
        traced: fingerprints.Traced | None = None,
    ) -> None:
        self.template, self.structure = template, structure
        with devices.float64_on(device), doing("Tracing the study"):
            traced = traced or fingerprints.trace(self._lifted, self._arguments(()))
            self.traced, self.abstract = traced, traced.lifted
            self.plan = columns.plan_for(traced.lifted, traced.M, wanted, single)
            self.load = sizing.workload(traced.lifted, traced.M, self.plan)
        self.batch, self.device, self._calls = self.load.batch(device), device, math.inf
        self.after_tracing: Callable[[], None] = lambda: None
        self._most_rows = sys.maxsize  # lowered whenever the device runs out of memory
        self._fitting: dict[tuple[OnBatch, int], int] = {}
        self._fingerprint = traced.fingerprint, template.traced
        self.has_frequency_response = frequency_response.exists(traced.lifted, traced.M)
        self._locks: dict[Computation, threading.Lock] = defaultdict(threading.Lock)
        self._codes: dict[tuple[Computation, jax.Device, int | Tile], Code[Columns]] = {}

    @property
    def is_compiled(self) -> bool:
        """Whether its batches run in compiled code, and are not interpreted."""
        return devices.is_accelerator(self.device) or choice.repays_compiling(self._calls)

    def expect(self, rows: float, at_once: int = sys.maxsize) -> None:
        """Choose between compiling and interpreting, as for `Job.expect`."""
        if devices.is_accelerator(self.device) or (self._codes and self.is_compiled):
            return
        batch = self.batch if self._codes else min(self.load.interpreted_batch(rows), at_once)
        calls = rows / batch + _FURTHER_CALLS if self.load.suits_interpreter(rows) else math.inf
        if choice.repays_compiling(calls):
            batch = min(self.load.batch(self.device), at_once)
        elif self._codes:
            return  # the interpreted code that it has will serve
        self._calls, self.batch = calls, batch
        self._codes.clear()

    def with_columns(self, wanted: tuple[str, ...], single: bool = False) -> "Kernel":
        """A kernel for other columns of the same samples."""
        other = Kernel(self.template, self.structure, wanted, single, self.device, self.traced)
        other.after_tracing = lambda: self.after_tracing()  # which a worker sets later
        return other

    def prepare(self, tile: Tile | None = None) -> None:
        """Start to compile the first pass."""
        self._code("single" if self.plan.single else "double", self.device, tile)

    def prepare_second_pass(self, rows: float) -> None:
        """Start to compile the second pass for `rho`, if some of so many rows are sure to need it.

        Otherwise every thread would wait for it in turn, while the other cores stood idle.
        """
        is_searched = self.plan.radius_method is FOURIER and Need.RADIUS in self.plan.needs
        if is_searched and self.is_compiled and rows >= _ROWS_FOR_SECOND_PASS:
            self._code("weighted_form", self.device)
            self._code("eigenvalue_search", self.device)

    def columns(
        self,
        values: Values,
        count: int,
        among: int,
        device: jax.Device,
        map_rows: RowMap,
        tile: Tile | None = None,
    ) -> Columns:
        """The columns of a batch or a `tile`, which is part of a piece of work of `among` rows.

        The whole piece gets one size of batch, so no result depends on how it is cut into chunks.
        If the plan `takes_rate`, the values may hold a `RATE`, and then so does the result.
        """
        traced = {name: values[name] for name in self.template.traced}
        rates = {RATE: values.get(RATE, np.full(count, np.nan))} if self.plan.takes_rate else {}
        # Work on a single row is too small for an accelerator, so it goes to the host's CPU.
        cpu = devices.host() if devices.is_accelerator(device) else device

        def on_batch(which: OnBatch, rows: np.ndarray | None) -> Columns:
            if rows is None and tile:
                ((_, arguments, places),) = tile.cover(traced, np.arange(count))
                results = self._code(which, device, tile)(arguments)
                return {name: column[places] for name, column in results.items()}
            if rows is None:
                size = sizing.batch_for(among, self.batch, device)
                return self._on_rows(which, traced | rates, np.arange(count), size, device)
            size = sizing.batch_for(len(rows), self.batch, device, redone=True)
            return self._on_rows(which, traced | rates, rows, size, device)

        def on_row(which: OnRow, row: int, probe: Probe) -> Columns:
            one = {name: column[row] for name, column in traced.items()}
            return self._code(which, cpu)(one, probe.arrays())

        table = refinement.settled_columns(self.plan, Runner(on_batch, on_row, map_rows))
        return {name: column for name, column in table.items() if name != RATE or RATE in values}

    def history(self, point: Point) -> History:
        """One sample's trials, to illustrate it."""
        return History(**self.on_one_sample(point, "history", lambda x: illustrate(x)._asdict()))

    def frequency_response(self, point: Point) -> Columns | None:
        if not self.has_frequency_response:
            return None
        return self.on_one_sample(
            point, "frequency response", frequency_response.gain_over_frequency
        )

    def on_one_sample(
        self,
        point: Point,
        name: str,
        function: Callable[..., Mapping[str, PyTree]],
        *more: np.ndarray,
    ) -> Columns:
        """Run `function(lifted, *more)`. `name` identifies it in the cache."""
        return self.for_samples(1, name, function, *more)(point, *more)

    def for_samples(
        self,
        calls: float,
        name: str,
        function: Callable[..., Mapping[str, PyTree]],
        *more: np.ndarray,
    ) -> Callable[..., Columns]:
        """`function(lifted, *more)` as a function of a point and `more`, for so many calls."""

        def at(values: Values, *more: Array) -> Mapping[str, PyTree]:
            return function(self._lifted(values), *more)

        shapes = self._arguments(())
        code = reuse.for_calls(calls, (self._fingerprint, name), at, shapes, *more)

        def call(point: Point, *more: np.ndarray) -> Columns:
            values = {key: np.asarray(point[key], float) for key in shapes}
            return cast(Columns, code(values, *more))

        return call

    def code_like_its_own(
        self, name: str, function: Callable[..., Result], *arguments: PyTree
    ) -> Code[Result]:
        """A function that is called as often as the first pass, under this name in the cache."""
        return self._code_for((self._fingerprint, name), self.device, function, *arguments)

    def signature(self) -> fingerprints.Signature:
        """The signature of the problem that the user's function builds now, traced for a CPU."""
        nominal = self.template.traced_nominal
        with devices.float64_on(devices.host()):
            return fingerprints.of(
                self._lifted, {name: np.asarray(nominal[name], float) for name in nominal}
            )

    def function(
        self, which: Computation, size: int | Tile | None = None
    ) -> tuple[Callable[..., PyTree], *tuple[PyTree, ...]]:
        """A computation as a pure function, and then the shapes of its arguments."""

        def one(values: Values, probe: tuple[Array, ...] = ()) -> dict[str, Array]:
            lifted = self._lifted({name: values[name] for name in values if name != RATE})
            rate = jnp.asarray(values[RATE]) if RATE in values else None
            return refinement.compute(which, self.plan, lifted, *probe, rate=rate)

        if which in get_args(OnRow):
            return one, self._arguments(()), Probe().arrays()
        size = size or self.batch
        if isinstance(size, Tile):
            shapes = {name: size.shape_of(name) for name in self.template.traced}
            return size.function(one), {n: self._arguments(shapes[n])[n] for n in shapes}
        batch = self._arguments((size,))
        if self.plan.takes_rate:
            batch[RATE] = jax.ShapeDtypeStruct((size,), jnp.float64)
        if size == 1:  # this traces in half the time that vmap takes
            return _as_batch_of_one(one), batch
        return jax.vmap(one, axis_size=size), batch

    def _on_rows(
        self, which: OnBatch, values: Values, rows: np.ndarray, size: int, device: jax.Device
    ) -> Columns:
        """Compute some rows in batches of this size, or smaller ones if memory runs out."""

        def memory_for(size: int) -> int:
            return self._code(which, device, size).memory

        while True:
            size = min(size, self._most_rows)
            try:
                if (which, size) not in self._fitting:  # asking the compiler takes a moment
                    self._fitting[which, size] = sizing.fitted(memory_for, size, device)
                size = self._fitting[which, size]
                return _in_batches(self._code(which, device, size), values, rows, size)
            except (MemoryError, jax.errors.JaxRuntimeError) as error:
                if size == 1 or not devices.is_out_of_memory(error):
                    raise
                self._most_rows = min(self._most_rows, size // 2)

    def _lifted(self, values: Values) -> LiftedProblem:
        return self.template.lifted(self.structure, values)

    def _arguments(self, shape: tuple[int, ...]) -> dict[str, jax.ShapeDtypeStruct]:
        return {
            name: jax.ShapeDtypeStruct(shape + np.shape(nominal), jnp.float64)
            for name, nominal in self.template.traced_nominal.items()
        }

    def _code(
        self, which: Computation, device: jax.Device, size: int | Tile | None = None
    ) -> Code[Columns]:
        size = size or self.batch
        with self._locks[which]:
            if (which, device, size) not in self._codes:
                function, *shapes = self.function(which, size)

                def checked(*arguments: PyTree) -> Columns:
                    result = function(*arguments)
                    self.after_tracing()
                    return cast(Columns, result)

                key = (self._fingerprint, self.plan.wanted, which, size)
                code = self._code_for(key, device, checked, *shapes)
                self._codes[which, device, size] = code
            return self._codes[which, device, size]

    def _code_for(
        self, key: Hashable, device: jax.Device, function: Callable[..., Result], *arguments: PyTree
    ) -> Code[Result]:
        if self.is_compiled:
            return reuse.compiled(key, device, function, *arguments)
        return reuse.for_calls(self._calls, key, function, *arguments)


def _as_batch_of_one(function: Callable[[Values], PyTree]) -> Callable[[Values], PyTree]:
    def batched(values: Values) -> PyTree:
        results = function({name: column[0] for name, column in values.items()})
        return jax.tree.map(lambda result: result[None], results)

    return batched


def _in_batches(code: Code[Columns], values: Values, rows: np.ndarray, size: int) -> Columns:
    parts = [code(padded(values, rows[at : at + size], size)) for at in range(0, len(rows), size)]
    return {name: np.concatenate([part[name] for part in parts])[: len(rows)] for name in parts[0]}
