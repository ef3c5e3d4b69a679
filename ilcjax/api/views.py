"""Looking at results from Python: the table of regions, and plots on matplotlib's axes."""

import re
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
from matplotlib.axes import Axes

from ilcjax.api.results import Results
from ilcjax.api.running import Run, frequency_view, lift_checked, require_problem
from ilcjax.core.errors import ConvergenceWarning, InputError, suggest
from ilcjax.engine.space import Space
from ilcjax.execution import eager
from ilcjax.findings.summary import StoredTable, Summary
from ilcjax.metrics.columns import COLUMNS, Columns
from ilcjax.metrics.history import History
from ilcjax.problem.definition import Problem
from ilcjax.report.phrases import ANY_FREQUENCY_UNIT, frequency_units
from ilcjax.report.plots import curves, maps, style
from ilcjax.report.plots.maps import Chart, Mark
from ilcjax.report.tables import header, rows
from ilcjax.storage import table
from ilcjax.storage.manifest import Manifest

_REFUTED_UNSEEN = (
    "the measured response refutes some designs that this map passes; to see which, add "
    "measured_bound to the sweep's metrics"
)


def region_table(samples: pd.DataFrame | Results, gain: str | None = None) -> pd.DataFrame:
    """The intervals of a gain that converge, and that are monotonic, on all draws.

    Args:
        samples: The whole table that `sweep` returned, or a result folder.
        gain: The axis that the intervals run along. By default the first axis, or for a result
            folder the law's first swept gain.

    Returns:
        A row for each combination of the other axes, with the columns of regions.csv.
    """
    summary = _summary(samples, gain)
    return pd.DataFrame(rows(summary), columns=header(summary))


def plot_map(
    samples: pd.DataFrame | Results,
    gain: str | None = None,
    *,
    ax: Axes | None = None,
    panel: int = 0,
) -> Axes:
    """Draw where learning converges, and where it does so monotonically.

    Args:
        samples: The whole table that `sweep` returned, or a result folder.
        gain: The axis that runs across, as for `region_table`.
        ax: Where to draw. By default, on a new figure.
        panel: With three axes, which slice of the third.

    Returns:
        The axes that were drawn on.
    """
    summary, mark = _summary(samples, gain), None
    if isinstance(samples, pd.DataFrame) and _hides_refuted(samples):
        warnings.warn(_REFUTED_UNSEEN, ConvergenceWarning, stacklevel=2)
        mark = Mark.nominal(summary)  # the pick might be one of them
    chart, ax = Chart.of(summary, mark, _units(samples)), style.axes_or_new(ax)
    available = chart.panels
    if not 0 <= panel < len(available):
        raise InputError(f"must be from 0 to {len(available) - 1}", "panel")
    if handles := maps.draw(ax, chart, available[panel]):
        ax.legend(handles=handles, fontsize=8)
    return ax


def _units(samples: pd.DataFrame | Results) -> dict[str, str]:
    """Return the units of the axes that are frequencies. Only a folder has the study that tells."""
    if not isinstance(samples, Results):
        return {}
    text = str(samples.manifest["sweep"].get("study", {}).get("text", ""))
    has_sample_time = re.search(r"^\s*dt\s*=", text, re.MULTILINE)  # a data file may hold one too
    return frequency_units(text, "Hz" if has_sample_time else ANY_FREQUENCY_UNIT)


def _hides_refuted(table: pd.DataFrame) -> bool:
    """Whether a map of this table would pass designs that a measured response has refuted."""
    on_model = {"region", "monotonic", "converges", "norm2"} & set(table)
    return bool(on_model) and "refuted" in table.attrs and "measured_bound" not in table


def plot_errors(run: Run, *, ax: Axes | None = None) -> Axes:
    """Draw ‖e‖₂ against the trial, on a logarithmic scale.

    Args:
        run: What `run` returned, for a problem with a reference.
        ax: Where to draw. By default, on a new figure.

    Returns:
        The axes that were drawn on.
    """
    ax = style.axes_or_new(ax)
    curves.draw(ax, curves.errors({"": _history(run).error_norm}))
    return ax


def plot_spectra(run: Run, *, ax: Axes | None = None) -> Axes:
    """Draw the size of the error's DFT against frequency, for a few of the trials.

    Args:
        run: What `run` returned, for a problem with a reference.
        ax: Where to draw. By default, on a new figure.

    Returns:
        The axes that were drawn on.
    """
    ax = style.axes_or_new(ax)
    curves.draw(ax, curves.spectra(_history(run), run.dt))
    return ax


def plot_frequency(
    problems: Run | Problem | Mapping[str, Problem], *, ax: Axes | None = None
) -> Axes:
    """Draw |Q(1 − L·G)| against frequency, and mark its highest point.

    That is what one trial multiplies the error by, apart from the trial's two ends. With several
    channels it is the largest singular value. A measured plant is drawn from its measured response.

    Args:
        problems: What `run` returned, or a problem, or several problems by name. The plant and the
            law must be time-invariant.
        ax: Where to draw. By default, on a new figure.

    Returns:
        The axes that were drawn on.
    """
    if isinstance(problems, Run):
        if problems._problem is None:
            raise InputError("a Run that was pickled or copied has lost its problem; pass that")
        problems = problems._problem
    if isinstance(problems, Problem):
        problems = {"": problems}
    if not isinstance(problems, Mapping) or not problems:
        raise InputError("needs a Run, a Problem, or problems by name", "problems")
    for problem in problems.values():
        require_problem(problem)
    with eager.in_numpy_float64():
        view = frequency_view(problems, lift_checked(next(iter(problems.values()))))
    if view is None:
        raise InputError("this picture needs a time-invariant plant and law, and a stable loop")
    ax = style.axes_or_new(ax)
    curves.draw_gains(ax, view)
    return ax


def _history(run: Run) -> History:
    if run.history is None:
        raise InputError("is missing, so the run has no trials to draw", "task.reference")
    return run.history


def _summary(samples: pd.DataFrame | Results, gain: str | None) -> Summary:
    chunks: list[Columns] | StoredTable
    if isinstance(samples, Results):
        space, gains, _ = table.finished_sweep(samples.path)
        chunks = StoredTable(lambda first: table.finished_sweep(samples.path, first)[2])
    else:
        space = Space.described(samples.attrs.get("space", {"axes": {}, "draws": 0, "seed": 0}))
        gains, chunks = [], [_as_columns(samples, space)]
    if gain is not None and gain not in space.swept:
        raise InputError(f"'{gain}' is not swept; {suggest(gain, space.swept)}", "gain")
    return Summary(space, [gain] if gain else gains, chunks, _design(samples))


def _design(samples: pd.DataFrame | Results) -> list[str]:
    """Return the axes of the pick. A bare table does not say which are the user's to choose."""
    if not isinstance(samples, Results):
        return []
    picked = "best.json" in Manifest.read(samples.path).commands["sweep"]["files"]
    values = samples.figures("best").get("parameters") if picked else None
    return list(values) if isinstance(values, dict) else []


def _as_columns(samples: pd.DataFrame, space: Space) -> Columns:
    if len(samples) != space.size or "status" not in samples:
        raise InputError("needs the whole table, as `sweep` returned it")
    samples = samples.sort_index()
    for name, column in space.values(np.arange(space.size)).items():
        if name in space.labels:
            column = np.array(space.labels[name])[column.astype(int)]
        if not np.array_equal(samples[name], column):
            raise InputError("needs the table's rows in the order that `sweep` gave them")
    ours = [name for name in samples if name in (*space.swept, *COLUMNS, "status")]
    return table.from_arrow(pa.Table.from_pandas(samples[ours], preserve_index=False), space.labels)
