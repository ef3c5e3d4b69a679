"""`ilcjax fit`: write a fitted model and its Bode plot, and say how well it fits."""

import sys
from argparse import Namespace
from pathlib import Path

from ilcjax.api.fitting import Evidence, fit_warnings, fit_with_evidence
from ilcjax.commands.common import column_list, named_as_flags, with_flags
from ilcjax.core.activity import doing
from ilcjax.core.errors import InputError, located
from ilcjax.files.by_products import plot_beside
from ilcjax.files.models import encoded_model, require_model_suffix
from ilcjax.files.replacing import warn_of_held
from ilcjax.files.writing import deliver_together, require_no_input
from ilcjax.report.plots import bode, style

_FLAGS = (
    "applied",
    "measured",
    "dt",
    "order",
    "relative",
    "applied_columns",
    "columns",
    "start",
    "resample",
)


def execute(arguments: Namespace) -> int:
    output = Path(arguments.output)
    sources = [arguments.response, *(arguments.applied or []), *(arguments.measured or [])]
    with located("-o"):
        require_model_suffix(output)
        require_no_input([output], list(filter(None, sources)))
    warn_of_held([output])
    try:
        evidence = _fitted(arguments)
    except InputError as error:  # a response's file is at fault under no one flag
        raise InputError(with_flags(error.cause), error.key, error.file) from None
    model, trials_fit = evidence.fit, evidence.trials_fit
    if trials_fit is None:
        drawing = bode.response_figure(model, evidence.estimate)
        hertz = evidence.estimate.frequencies
        judged = f"over {len(hertz):,} frequency points from {hertz[0]:.4g} to {hertz[-1]:.4g} Hz"
    else:
        drawing = bode.trials_figure(trials_fit, evidence.trials)
        held = sum(len(trial.applied) for trial in evidence.trials) - sum(trials_fit.seen)
        judged = f"on the {held:,} samples that the fit did not see"
        if trials_fit.repeated:
            judged = f"on {held:,} samples that repeat the fitted ones, so no other input tested it"
    with doing("Drawing the Bode plot"):
        plot, picture = plot_beside(output, style.png(drawing))
    content = encoded_model(output, model.matrices, model.dt, evidence.response)
    deliver_together({output: content}, {plot: picture})
    print(f"Wrote the model to {output}, and its Bode plot to {plot}.")
    outputs, inputs = model.D.shape
    print(
        f"It is stable, {outputs}×{inputs}, of order {model.order} and relative degree "
        f"{model.degree}, with Ts = {model.dt:.6g}."
    )
    print(f"Its misfit is {bode.percent(model.misfit)} {judged}.", flush=True)
    for warning in fit_warnings(evidence):
        print(f"Warning: {warning}.", file=sys.stderr)
    return 0


def _fitted(arguments: Namespace) -> Evidence:
    with named_as_flags(_FLAGS):
        return fit_with_evidence(
            arguments.response,
            arguments.applied,
            arguments.measured,
            arguments.dt,
            arguments.order,
            arguments.relative,
            column_list(arguments.applied_columns),
            column_list(arguments.columns),
            arguments.sheet,
            arguments.start,
            arguments.resample,
        )
