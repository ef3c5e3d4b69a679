"""Sizes past which input is refused at once, before it can exhaust time or memory."""

from ilcjax.core.errors import InputError

HORIZON = 10_000_000
SAMPLES = 100_000_000_000
SAMPLES_IN_MEMORY = 200_000_000
TUNING_SAMPLES = 1_000_000
TRIALS = 1_000_000
ORDER = 512
SHIFT = 1_000
DELAY = 100_000
FILTER_ORDER = 32
STRUCTURES = 1_000
DENSE_SIZE = 12_000
EIGENVALUE_SIZE = 4_000
QUADRATIC_HORIZON = 100_000
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 50
STUDY_BYTES = 10_000_000
DATA_BYTES = 1_000_000_000
WORKERS = 1_024


def require_within(value: int, limit: int, what: str, key: str = "") -> None:
    if value > limit:
        figure = f"{value}" if value < 10**30 else "over 1e30"
        raise InputError(f"{what} is {figure}, past the limit of {limit}", key)
