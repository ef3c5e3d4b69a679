"""The compiled code for one structure, on batches of a fixed size."""

import threading
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np

from ilcjax.engine import compiled, devices, fingerprints
from ilcjax.engine.sizing import Workload, workload
from ilcjax.engine.space import Values
from ilcjax.engine.template import ProblemTemplate, Structure, padded
from ilcjax.metrics import refinement
from ilcjax.metrics.history import History, illustrate
from ilcjax.metrics.notes import structural_notes
from ilcjax.metrics.refinement import PER_ROW, Pass, Probe
from ilcjax.metrics.verdicts import Columns
from ilcjax.problem.lifting import LiftedProblem


class Kernel:
    """The batch size follows from the problem and the device alone, never from the chunk."""

    def __init__(
        self,
        template: ProblemTemplate,
        structure: Structure,
        wanted: tuple[str, ...],
        single: bool,
        device: Any,
    ) -> None:
        self.template, self.structure = template, structure
        self._locks = {which: threading.Lock() for which in get_args(Pass)}
        self._codes: dict[tuple[Pass, Any], compiled.Compiled] = {}
        self.load: Workload
        self.plan: refinement.Plan

        def describe(values: Values) -> LiftedProblem:
            lifted = template.lifted(structure, values)
            M = lifted.iteration_map()
            self.plan = refinement.plan_for(lifted, M, wanted, single)
            self.load = workload(lifted, M, self.plan)
            self.domain, self.notes = lifted.domain, structural_notes(lifted)
            self.dt, self.has_reference = lifted.dt, lifted.has_reference
            self.is_descriptor = lifted.plant.output_is_state
            return lifted

        with devices.float64_on(device):
            self._fingerprint = (
                fingerprints.of_lifted(describe, self._arguments(())),
                template.traced,
            )
        self.batch = self.load.batch(device)

    def measure(self, values: Values, count: int, device: Any, turn: refinement.Turn) -> Columns:
        """The columns of up to `batch` rows."""
        traced = {name: values[name] for name in self.template.traced}

        def call(which: Pass, rows: Any, probe: Probe) -> Any:
            code = self._code(which, device)
            if which in PER_ROW:
                return code({name: column[rows] for name, column in traced.items()}, probe.arrays())
            rows = np.arange(count) if rows is None else rows
            result = code(padded(traced, rows, self.batch))
            return {name: column[: len(rows)] for name, column in result.items()}

        return refinement.measure(self.plan, call, turn)

    def history(self, values: dict[str, Any], device: Any) -> History:
        """One sample's trials, to illustrate it."""

        def trials(values: Values) -> History:
            return illustrate(self.template.lifted(self.structure, values))

        key = (self._fingerprint, "history")
        code = compiled.remembered(key, device, trials, self._arguments(()))
        return code({name: np.asarray(values[name], float) for name in self.template.traced})

    def function(self, which: Pass) -> tuple[Any, ...]:
        """A pass as a pure function, and the shapes of its arguments."""

        def one(values: Values, probe: Probe | None = None) -> Any:
            return refinement.run_pass(
                self.template.lifted(self.structure, values), probe, self.plan, which
            )

        if which in PER_ROW:
            return one, self._arguments(()), Probe().arrays()
        return jax.vmap(one, axis_size=self.batch), self._arguments((self.batch,))

    def _arguments(self, shape: tuple[int, ...]) -> Any:
        nominal = self.template.space.nominal
        return {
            name: jax.ShapeDtypeStruct(shape + np.shape(nominal[name]), jnp.float64)
            for name in self.template.traced
        }

    def _code(self, which: Pass, device: Any) -> compiled.Compiled:
        with self._locks[which]:
            if (which, device) not in self._codes:
                key = (self._fingerprint, self.plan.wanted, which, self.batch)
                self._codes[which, device] = compiled.remembered(key, device, *self.function(which))
            return self._codes[which, device]
