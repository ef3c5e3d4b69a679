"""The names of the columns."""

from collections.abc import Iterable

from ilcjax.core.errors import InputError, require_choice

VERDICTS = ("rho", "converges", "norm2", "monotonic", "region")
SPECTRAL = (*VERDICTS, "rho_bound", "never_grows")
ERRORS = ("error_initial", "error_final", "error_peak", "peak_trial", "trials_to_tolerance")
LAMBDA = ("lambda_bound", "lambda_max", "lambda_norm")
POWERS = ("power_peak", "power_peak_trial")
ROESSER = ("roesser_norm", "roesser_rho")
METRICS = (
    *SPECTRAL,
    "norm1",
    "norm_inf",
    "frequency_bound",
    *LAMBDA,
    *ERRORS,
    "error_limit",
    *POWERS,
    *ROESSER,
)
OTHERS = tuple(name for name in METRICS if name not in SPECTRAL + ERRORS)
COUNTS = ("peak_trial", "trials_to_tolerance", "power_peak_trial")
FLAGS = ("converges", "monotonic", "never_grows")

REGIONS = ("monotonic", "asymptotic", "marginal", "divergent", "unknown")
MONOTONIC, ASYMPTOTIC, MARGINAL, DIVERGENT, UNKNOWN = range(len(REGIONS))


def choose(metrics: Iterable[str] | None, simulates: bool) -> tuple[str, ...]:
    if metrics is None:
        return VERDICTS + ERRORS if simulates else VERDICTS
    names = [metrics] if isinstance(metrics, str) else list(metrics)
    for name in names:
        require_choice(name, (*METRICS, "status"), "analysis.metrics")
        if name in ERRORS + POWERS and not simulates:
            raise InputError(f"'{name}' needs trials to be set", "analysis.metrics")
    if not names:
        raise InputError("is empty", "analysis.metrics")
    return tuple(dict.fromkeys(name for name in names if name != "status"))
