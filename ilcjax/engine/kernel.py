"""The compiled code for one structure, on batches of a fixed size."""

import threading
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np

from ilcjax import fingerprints
from ilcjax.engine import compiled, devices
from ilcjax.engine.family import Family, Structure, padded
from ilcjax.engine.sizing import Workload, workload
from ilcjax.engine.space import Values
from ilcjax.metrics import passes
from ilcjax.metrics.history import History, illustrate
from ilcjax.metrics.notes import structural_notes
from ilcjax.metrics.passes import PER_ROW, Pass, Probe
from ilcjax.metrics.verdicts import Columns
from ilcjax.plants.descriptor import LiftedDescriptor
from ilcjax.problem import Setup


class Kernel:
    """The batch size follows from the problem and the device alone, never from the chunk."""

    def __init__(
        self,
        family: Family,
        structure: Structure,
        wanted: tuple[str, ...],
        single: bool,
        device: Any,
    ) -> None:
        self.family, self.structure = family, structure
        self._locks = {which: threading.Lock() for which in get_args(Pass)}
        self._codes: dict[tuple[Pass, Any], compiled.Compiled] = {}
        self.load: Workload
        self.plan: passes.Plan

        def describe(values: Values) -> Setup:
            setup = family.setup(structure, values)
            M = setup.iteration_map()
            self.plan = passes.plan_for(setup, M, wanted, single)
            self.load = workload(setup, M, self.plan)
            self.domain, self.notes = setup.domain, structural_notes(setup)
            self.dt, self.has_reference = setup.dt, setup.has_reference
            self.is_descriptor = isinstance(setup.plant, LiftedDescriptor)
            return setup

        with devices.float64_on(device):
            self._fingerprint = fingerprints.of_setup(describe, self._arguments(())), family.traced
        self.batch = self.load.batch(device)

    def measure(self, values: Values, count: int, device: Any, turn: passes.Turn) -> Columns:
        """The columns of up to `batch` rows."""
        traced = {name: values[name] for name in self.family.traced}

        def call(which: Pass, rows: Any, probe: Probe) -> Any:
            code = self._code(which, device)
            if which in PER_ROW:
                return code({name: column[rows] for name, column in traced.items()}, probe.arrays())
            rows = np.arange(count) if rows is None else rows
            result = code(padded(traced, rows, self.batch))
            return {name: column[: len(rows)] for name, column in result.items()}

        return passes.measure(self.plan, call, turn)

    def history(self, values: dict[str, Any], device: Any) -> History:
        """One sample's trials, to illustrate it."""

        def trials(values: Values) -> History:
            return illustrate(self.family.setup(self.structure, values))

        key = (self._fingerprint, "history")
        code = compiled.remembered(key, device, trials, self._arguments(()))
        return code({name: np.asarray(values[name], float) for name in self.family.traced})

    def function(self, which: Pass) -> tuple[Any, ...]:
        """A pass as a pure function, and the shapes of its arguments."""

        def one(values: Values, probe: Probe | None = None) -> Any:
            return passes.run_pass(
                self.family.setup(self.structure, values), probe, self.plan, which
            )

        if which in PER_ROW:
            return one, self._arguments(()), Probe().arrays()
        return jax.vmap(one, axis_size=self.batch), self._arguments((self.batch,))

    def _arguments(self, shape: tuple[int, ...]) -> Any:
        nominal = self.family.space.nominal
        return {
            name: jax.ShapeDtypeStruct(shape + np.shape(nominal[name]), jnp.float64)
            for name in self.family.traced
        }

    def _code(self, which: Pass, device: Any) -> compiled.Compiled:
        with self._locks[which]:
            if (which, device) not in self._codes:
                key = (self._fingerprint, self.plan.wanted, which, self.batch)
                self._codes[which, device] = compiled.remembered(key, device, *self.function(which))
            return self._codes[which, device]
