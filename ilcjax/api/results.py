"""Looking at results: result folders, region tables and plots."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ilcjax.api.single import Run
from ilcjax.core.errors import InputError, suggest
from ilcjax.engine import folder, store, tables
from ilcjax.engine.space import Space
from ilcjax.metrics.columns import METRICS
from ilcjax.report import curves, maps, page, regions, sections, style
from ilcjax.report.summary import Summary


class Results:
    """A result folder. Each table is read when it is asked for.

    Attributes:
        path: The folder.
        manifest: For each command that wrote here: the study, its files' hashes and the versions.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.manifest = path, folder.read_manifest(path)

    @property
    def finished(self) -> bool:
        return all(record["finished"] for record in self.manifest.values())

    def samples(self, columns: list[str] | None = None, filters: Any = None) -> pd.DataFrame:
        """The sweep's table; of an interrupted sweep, the chunks so far. `filters` is pyarrow's."""
        whole = self.path / store.SAMPLES
        files = [whole] if whole.exists() else store.parts(self.path)
        if "sweep" not in self.manifest or not files:
            raise InputError("holds no samples", file=str(self.path))
        frame = pd.read_parquet([str(file) for file in files], columns=columns, filters=filters)
        frame.attrs = {name: self.manifest["sweep"][name] for name in ("shift", "space")}
        return frame

    def table(self, name: str) -> pd.DataFrame:
        """One of "regions", "trials", "signals" and "history"."""
        return pd.read_csv(self._file(f"{name}.csv"))

    def figures(self, name: str) -> dict[str, Any]:
        """One of "summary", "tuned" and "nearest"."""
        return dict(json.loads(self._file(f"{name}.json").read_text("utf-8")))

    def __repr__(self) -> str:
        state = "" if self.finished else " (unfinished)"
        return f"Results of {', '.join(self.manifest)} in {self.path}{state}"

    def _repr_html_(self) -> str:
        answer = [line for record in self.manifest.values() for line in record.get("answer", ())]
        pictures = [page.Picture.from_file(file) for file in sorted(self.path.glob("*.png"))]
        return page.fragment(
            answer or [repr(self)], [page.PagePart("Plots", "", pictures)] if pictures else []
        )

    def _file(self, name: str) -> Path:
        if not (self.path / name).is_file():
            present = [file.name for file in self.path.glob(f"*{Path(name).suffix}")]
            raise InputError(f"has no {name}; {suggest(name, present)}", file=str(self.path))
        return self.path / name


def open_results(path: str | Path) -> Results:
    """Open a folder that `ilcjax sweep`, `run` or `tune` wrote."""
    return Results(Path(path))


def region_table(samples: pd.DataFrame | Results, gain: str | None = None) -> pd.DataFrame:
    """The intervals of `gain` that converge and that are monotonic, by value of the other axes.

    `gain` is by default the first axis, or the law's first swept gain for a result folder.
    """
    summary = _summary(samples, gain)
    return pd.DataFrame(regions.rows(summary), columns=regions.header(summary))


def plot_map(
    samples: pd.DataFrame | Results, gain: str | None = None, *, ax: Any = None, panel: int = 0
) -> Any:
    """Draw the regions, with `gain` across. With three axes, `panel` picks a slice of the third."""
    chart, ax = _summary(samples, gain).chart(), style.axes_or_new(ax)
    available = chart.panels
    if not 0 <= panel < len(available):
        raise InputError(f"must be from 0 to {len(available) - 1}", "panel")
    if handles := maps.draw(ax, chart, available[panel]):
        ax.legend(handles=handles, fontsize=8)
    return ax


def plot_errors(run: Run, *, ax: Any = None) -> Any:
    """Draw ‖e‖₂ against the trial."""
    ax = style.axes_or_new(ax)
    curves.draw(ax, sections.error_plot({"": _history(run)}))
    return ax


def plot_spectra(run: Run, *, ax: Any = None) -> Any:
    """Draw the size of the error's DFT for a few of the trials."""
    ax = style.axes_or_new(ax)
    curves.draw(ax, sections.spectra_plot(_history(run), run.dt))
    return ax


def _history(run: Run) -> Any:
    if run.history is None:
        raise InputError("is missing, so the run has no trials to draw", "task.reference")
    return run.history


def _summary(samples: pd.DataFrame | Results, gain: str | None) -> Summary:
    chunks: Iterable[Any]
    if isinstance(samples, Results):
        record = samples.manifest.get("sweep", {})
        if not record.get("finished"):
            raise InputError("holds no finished sweep", file=str(samples.path))
        space, gains, chunks = (
            Space.described(record["space"]),
            record.get("gains", []),
            store.batches(samples.path),
        )
    else:
        space, gains = (
            Space.described(samples.attrs.get("space", {"axes": {}, "draws": 0, "seed": 0})),
            [],
        )
        if len(samples) != space.size or "status" not in samples:
            raise InputError("needs the whole table, as `sweep` returned it")
        samples = samples.sort_index()
        for name, column in space.values(np.arange(space.size)).items():
            if not np.array_equal(samples[name], column):
                raise InputError("needs the table's rows in the order that `sweep` gave them")
        ours = [name for name in samples if name in (*space.swept, *METRICS, "status")]
        chunks = [tables.from_arrow(pa.Table.from_pandas(samples[ours], preserve_index=False))]
    if gain is not None and gain not in space.swept:
        raise InputError(f"'{gain}' is not swept; {suggest(gain, space.swept)}", "gain")
    return Summary(space, [gain] if gain else gains, chunks)
