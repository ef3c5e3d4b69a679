"""ilcjax tune"""

from argparse import Namespace

import numpy as np

from ilcjax.api.batch import landscape_of, search
from ilcjax.commands import common
from ilcjax.engine.folder import Folder
from ilcjax.files.writing import write_columns, write_json
from ilcjax.report import page, painters, sections, tuning_map, wording
from ilcjax.study.loading import Study, space_of
from ilcjax.tuning.landscape import TUNED, Landscape
from ilcjax.tuning.outcome import Options, Tuning

NO_FEASIBLE_GAIN = 1
_RECORDED = ("feasible", "objective", "norm2", "rows", "failures", "fresh_rows", "fresh_failures")


def execute(arguments: Namespace) -> int:
    with common.opened_study(arguments) as study:
        options = Options(**study.tuning).checked()
        with (
            landscape_of(study.build, space_of(study), options, arguments.device) as landscape,
            common.result_folder(arguments, study) as folder,
        ):
            result, point = search(landscape, options, progress=True)
            folder.save()
            folder.clear()
            # An unsafe gain never goes into the file that a script would load.
            name = "tuned.json" if result.feasible else "nearest.json"
            figures = {key: getattr(result, key) for key in _RECORDED}
            write_json(folder.path / name, {"parameters": result.nearest} | figures)
            write_columns(folder.path / "history.csv", result.history)
            answer = wording.tuning_answer(result, options)
            answer += landscape.job.assumptions()
            answer += dict.fromkeys(
                note for kernel in landscape.job.kernels.values() for note in kernel.notes
            )
            if not arguments.no_report:
                _report(folder, study, landscape, result, point, answer)
            common.conclude(folder, answer)
    return 0 if result.feasible else NO_FEASIBLE_GAIN


def _report(
    folder: Folder,
    study: Study,
    landscape: Landscape,
    result: Tuning,
    point: np.ndarray,
    answer: list[str],
) -> None:
    job, label = landscape.job, "tuned" if result.feasible else "nearest (not safe)"
    summary, mark, text = tuning_map.around(landscape, point)
    mark = mark._replace(label=label)
    whole_map, panels = sections.map_pictures(summary.chart(mark), study.title)
    before, after = (
        job.history(result.worst | {TUNED: at}) for at in (landscape.box.nominal, point)
    )
    histories = {"before: the nominal values": before, f"after: {label}": after}
    plot = sections.error_plot(histories, ("divergent", "monotonic"))
    errors = page.Picture(painters.order("plot", plot), sections.ERRORS_CAPTION)
    spectra = page.Picture.sketch(
        sections.spectra_plot(after, job.first_kernel.dt), "Error spectra, after"
    )
    where = f"On the worst sample: {wording.assignments(result.worst)}. " if result.worst else ""
    partial = summary.space.draws < result.rows
    covered = "the map's samples only, so others may fail" if partial else "all samples"
    parts = [
        sections.map_section(summary, panels, text),
        sections.region_section(summary, covered),
        page.PagePart("Before and after", where + sections.assumption(job), [errors, spectra]),
    ]
    common.write_picture(folder, "tuned_map.png", whole_map.image)
    common.write_picture(folder, "tuning.png", errors.image)
    common.write_page(folder, study, answer, parts, page.hover_cells(summary))
