"""What the compiler makes of each first pass for an A100. These are no timings.

The run fails if a batch does not fit, or if a row breaks one of its limits below.
"""

import re
import sys
import time
from collections.abc import Iterable, Iterator
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

import ilcjax as ilc
from benchmarks import problems, timing
from benchmarks.gpu import a100
from benchmarks.gpu.programs import Program
from ilcjax import examples
from ilcjax.core import devices
from ilcjax.engine import sizing
from ilcjax.engine.job import Job
from ilcjax.engine.space import Space
from ilcjax.execution.compiled import memory_of
from ilcjax.study.loading import space_of

HEADER = (
    "Study or columns",
    "Batch",
    "Temporary memory",
    "Launches, at 3 turns",
    "At 31 turns",
    "Bytes a sample",
    "Library calls",
    "Compile",
)
_FEW_TURNS, _MANY_TURNS = 3, 31  # of a loop that stops by its data
_MOST_LAUNCHES = {"li-ruan-2": 2000}
_ONE_AT_A_TIME = re.compile("geev|eig|sytrd")

_FAMILIES = {
    "Verdicts": ["rho", "monotonic", "region"],
    "`region`": ["region"],
    "`norm2`": ["norm2"],
    "Trials": ["error_final", "input_max"],
    "`error_limit`": ["error_limit"],
    "`norm1`": ["norm1", "norm_inf"],
    "λ-norm": ["lambda_bound", "lambda_max", "lambda_norm"],
    "`power_peak`": ["power_peak"],
    "`frequency_bound`": ["frequency_bound"],
}
_FILTERED = ", with a filter"
_THREE_CHANNELS = "Default columns, 3 channels"
NAMES = (
    *examples.bundled(),
    *(
        family + ending
        for family in _FAMILIES
        for ending in ("", _FILTERED)
        if not (ending and family == "λ-norm")
    ),  # it needs a causal law
    _THREE_CHANNELS,
)
SHORT = ("li-ruan-2", "`norm1`" + _FILTERED, _THREE_CHANNELS)


def rows(names: Iterable[str] = NAMES) -> Iterator[list[str]]:
    if not find_spec("jax_cuda12_plugin") and not find_spec("jax_cuda13_plugin"):
        sys.exit("The group gpu needs the extra gpu-compiler, which is for Linux.")
    faults = []
    for row, found in timing.pool().map(_row, names):
        faults += [f"{row[0]}: {fault}" for fault in found]
        yield row
    if faults:
        sys.exit("\n".join(faults))


def _row(name: str) -> tuple[list[str], list[str]]:
    """For the largest batch that a sweep would use, and of several horizons for the last."""
    kernel = list(_job(name).kernels.values())[-1]
    compile_for = cache(lambda size: a100.compiled(*kernel.function("double", size)))
    start = time.process_time()
    size = sizing.fitted(
        lambda size: memory_of(compile_for(size)), kernel.load.batch(a100.DEVICE), a100.DEVICE
    )
    code = compile_for(size)
    seconds, program = time.process_time() - start, Program(code.as_text() or "")
    few, many = program.work(_FEW_TURNS), program.work(_MANY_TURNS)
    calls = sorted({re.sub(r".*(\$|cusolver_|cu_)|_ffi", "", c) for c in program.library_calls})
    faults = {
        "does not fit": memory_of(code) > devices.most_memory(a100.DEVICE),
        "has too many launches": many.launches > _MOST_LAUNCHES.get(name, np.inf),
        "solves one matrix at a time": name in (*examples.bundled(), _THREE_CHANNELS)
        and any(map(_ONE_AT_A_TIME.search, calls)),
    }
    row = [
        f"`{name}`" if name in examples.bundled() else name,
        f"{size:,}",
        _amount(code.memory_analysis().temp_size_in_bytes),
        f"{few.launches:,}",
        f"{many.launches:,}",
        _amount(few.bytes / size),
        ", ".join(calls),
        timing.duration(seconds),
    ]
    return row, [fault for fault, present in faults.items() if present]


def _job(name: str) -> Job:
    if name in examples.bundled():
        study = ilc.load_study(name)
        return Job(study.build, space_of(study), device="cpu", **study.analysis)
    if name == _THREE_CHANNELS:
        return Job(problems.d_law(4, 3, 50), Space.of(problems.axes(4, 3, 4)), device="cpu")
    smoothing = ilc.filters.butterworth(2, 0.1) if name.endswith(_FILTERED) else None

    def build(gain: Any, plant: Any) -> ilc.Problem:
        law, task = ilc.laws.d(gain), {"filter": smoothing, "reference": 1, "trials": 20}
        return ilc.Problem(problems.example_2(plant), law, 200, **task)

    metrics = _FAMILIES[name.removesuffix(_FILTERED)]
    return Job(build, Space.of(problems.axes(2, 1, 4)), metrics, device="cpu")


def _amount(count: float) -> str:
    unit, scale = ("GB", 1e9) if count >= 1e9 else ("MB", 1e6) if count >= 1e6 else ("kB", 1e3)
    return f"{float(f'{count / scale:.2g}'):g} {unit}"
