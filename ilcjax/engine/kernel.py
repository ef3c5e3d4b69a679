"""The compiled code for one structure, on batches of a fixed size."""

import threading
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ilcjax.core.aliases import PyTree
from ilcjax.engine import compiled, devices, fingerprints
from ilcjax.engine.sizing import workload
from ilcjax.engine.space import Point, Values
from ilcjax.engine.template import ProblemTemplate, Structure, padded
from ilcjax.metrics import columns, frequency_response, refinement
from ilcjax.metrics.column import Columns
from ilcjax.metrics.history import History, illustrate
from ilcjax.metrics.refinement import Computation, OnBatch, OnRow, Probe, Runner, Turn
from ilcjax.problem.lifting import LiftedProblem


class Kernel:
    """Nothing is compiled until it is first used.

    Attributes:
        outline: The lifted problem, with shapes in place of its arrays.
        plan: How its columns are computed.
        load: What a sample costs.
        batch: The rows computed at once. It follows from the problem and the device alone, so a
            row's result never depends on how the sweep is cut into chunks.
    """

    def __init__(
        self,
        template: ProblemTemplate,
        structure: Structure,
        wanted: tuple[str, ...],
        single: bool,
        device: jax.Device,
    ) -> None:
        self.template, self.structure = template, structure
        with devices.float64_on(device):
            traced = fingerprints.trace(self._lifted, self._arguments(()))
            self.outline = traced.lifted
            self.plan = columns.plan_for(traced.lifted, traced.M, wanted, single)
            self.load = workload(traced.lifted, traced.M, self.plan)
        self.batch = self.load.batch(device)
        self._fingerprint = traced.fingerprint, template.traced
        self.has_frequency_response = frequency_response.exists(traced.lifted, traced.M)
        self._locks: dict[Computation, threading.Lock] = defaultdict(threading.Lock)
        self._codes: dict[tuple[Computation, jax.Device], compiled.Compiled[Columns]] = {}

    def columns(self, values: Values, count: int, device: jax.Device, turn: Turn) -> Columns:
        """The columns of up to `batch` rows."""
        traced = {name: values[name] for name in self.template.traced}

        def on_batch(which: OnBatch, rows: np.ndarray | None) -> Columns:
            rows = np.arange(count) if rows is None else rows
            result = self._code(which, device)(padded(traced, rows, self.batch))
            return {name: column[: len(rows)] for name, column in result.items()}

        def on_row(which: OnRow, row: int, probe: Probe) -> Columns:
            one = {name: column[row] for name, column in traced.items()}
            return self._code(which, device)(one, probe.arrays())

        return refinement.settled_columns(self.plan, Runner(on_batch, on_row, turn))

    def history(self, point: Point, device: jax.Device) -> History:
        """One sample's trials, to illustrate it."""
        return History(
            **self.on_one_sample(point, device, "history", lambda x: illustrate(x)._asdict())
        )

    def curve(self, point: Point, device: jax.Device) -> Columns | None:
        if not self.has_frequency_response:
            return None
        return self.on_one_sample(point, device, "curve", frequency_response.curve)

    def on_one_sample(
        self,
        point: Point,
        device: jax.Device,
        name: str,
        function: Callable[..., Mapping[str, PyTree]],
        *more: np.ndarray,
    ) -> Columns:
        """`function(lifted, *more)`, compiled. `name` must say which function it is."""

        def at(values: Values, *more: Array) -> Mapping[str, PyTree]:
            return function(self._lifted(values), *more)

        shapes = self._arguments(())
        code = compiled.remembered((self._fingerprint, name), device, at, shapes, *more)
        return cast(Columns, code({key: np.asarray(point[key], float) for key in shapes}, *more))

    def function(self, which: Computation) -> tuple[Callable[..., PyTree], *tuple[PyTree, ...]]:
        """A computation as a pure function, and then the shapes of its arguments."""

        def one(values: Values, probe: tuple[Array, ...] = ()) -> dict[str, Array]:
            return refinement.compute(which, self.plan, self._lifted(values), *probe)

        if which in get_args(OnRow):
            return one, self._arguments(()), Probe().arrays()
        return jax.vmap(one, axis_size=self.batch), self._arguments((self.batch,))

    def _lifted(self, values: Values) -> LiftedProblem:
        return self.template.lifted(self.structure, values)

    def _arguments(self, shape: tuple[int, ...]) -> dict[str, jax.ShapeDtypeStruct]:
        return {
            name: jax.ShapeDtypeStruct(shape + np.shape(nominal), jnp.float64)
            for name, nominal in self.template.traced_nominal.items()
        }

    def _code(self, which: Computation, device: jax.Device) -> compiled.Compiled[Columns]:
        with self._locks[which]:
            if (which, device) not in self._codes:
                key = (self._fingerprint, self.plan.wanted, which, self.batch)
                code = compiled.remembered(key, device, *self.function(which))
                self._codes[which, device] = code  # type: ignore[assignment]
            return self._codes[which, device]
