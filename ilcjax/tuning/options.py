"""What a tuning is asked for, and the checks of those options."""

from typing import TYPE_CHECKING, NamedTuple

from ilcjax.core.checks import as_array, as_count
from ilcjax.core.errors import InputError, require_choice, shorten

if TYPE_CHECKING:
    import optax


_OBJECTIVES = {"final-error": "error_final", "norm2": "norm2", "frequency-bound": "frequency_bound"}


class Options(NamedTuple):
    """The arguments of `tune` that have these names, and whether there is a band, or noise."""

    objective: str = "final-error"
    over: str = "worst"
    monotonic: bool = True
    starts: int = 4
    steps: int = 100
    optimizer: "optax.GradientTransformation | None" = None
    input_max: float | None = None
    margin: float = 0.0
    has_band: bool = False
    has_noise: bool = False

    @property
    def column(self) -> str:
        """The column that the objective is made from."""
        if self.minimises_peak_gain and self.has_band:
            return "robust_frequency_bound"
        if self.minimises_error and self.has_noise:
            return "expected_final"
        return _OBJECTIVES[self.objective]

    @property
    def minimises_error(self) -> bool:
        """Whether the objective is the last trial's error."""
        return self.objective == "final-error"

    @property
    def minimises_largest_norm(self) -> bool:
        """Whether the objective is the worst ‖M‖₂, which is taken over the whole box."""
        return (self.objective, self.over) == ("norm2", "worst")

    @property
    def minimises_peak_gain(self) -> bool:
        """Whether the objective is a peak over frequency."""
        return self.objective == "frequency-bound"

    def checked(self) -> "Options":
        """Check the options.

        Returns:
            The same options, with plain Python numbers.

        Raises:
            InputError: If one is out of range, or two conflict.
        """
        require_choice(self.objective, _OBJECTIVES, "tune.objective")
        require_choice(self.over, ("worst", "mean"), "tune.over")
        limit = None if self.input_max is None else _number(self.input_max, "tune.input_max")
        if limit is not None and limit <= 0:
            raise InputError(f"must be positive, not {limit:g}", "tune.input_max")
        margin = _number(self.margin, "tune.margin")
        if not 0 <= margin < 1:
            raise InputError(f"must be at least 0 and below 1, not {margin:g}", "tune.margin")
        if margin and not self.monotonic:
            cause = "keeps ‖M‖₂ below 1 − margin, so it cannot go with monotonic = false"
            raise InputError(cause, "tune.margin")
        return self._replace(
            starts=as_count(self.starts, "tune.starts", 1000, least=1),
            steps=as_count(self.steps, "tune.steps", 10**6, least=1),
            input_max=limit,
            margin=margin,
        )


def _number(value: float, key: str) -> float:
    if isinstance(value, bool) or as_array(value, key, float).ndim:
        raise InputError(f"needs one number, not {shorten(value)}", key)
    return float(value)
