"""Why a sample has no trustworthy result.

Compiled code cannot raise an error for one sample of a batch. So a fault is a number that travels
with the sample's results, and is put into words afterwards.
"""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ilcjax.core.aliases import PyTree
from ilcjax.core.pytrees import all_finite


class Status(IntEnum):
    """The values of the `status` column. They count up from 0, to index `STATUS_WORDS`."""

    OK = 0
    INVALID = 1
    OVERFLOW = 2
    UNSTABLE_LOOP = 3
    UNSTABLE_INVERSE = 4
    RANK_DEFICIENT = 5
    IRREGULAR_PENCIL = 6
    SINGULAR_A22 = 7
    GAIN_SHAPE = 8
    IMPROPER = 9
    WRONG_SHIFT = 10
    INFEASIBLE_LIMITS = 11
    ILL_CONDITIONED = 12
    NOT_INVERTIBLE = 13
    DEPENDENT_BASIS = 14
    UNSEEN_BASIS = 15
    SOLVER_FAILED = 16
    UNCERTAIN_LOOP = 17


STATUS_WORDS = tuple(status.name.lower().replace("_", "-") for status in Status)
LOOP_FAULTS = (Status.UNSTABLE_LOOP, Status.UNCERTAIN_LOOP)  # the loop is not shown to be stable

# For each status: the study key at fault, if there is one, and the cause.
_EXPLANATIONS = {
    Status.INVALID: (
        "",
        "the plant, law, filter or task evaluates to NaN or infinity, "
        "or a weight, cutoff, delay or prewarp is out of range",
    ),
    Status.OVERFLOW: ("", "a figure overflowed the floating-point range"),
    Status.UNSTABLE_LOOP: (
        "controller",
        "the closed loop is unstable; stabilise it before learning",
    ),
    Status.UNSTABLE_INVERSE: (
        "law",
        "the model has zeros outside the unit circle, so its inverse is unstable and the input "
        'explodes along the trial; use "stable-inverse", "zpetc" or "norm-optimal", or set '
        "regularization > 0",
    ),
    Status.RANK_DEFICIENT: (
        "law",
        "the model's first Markov parameter C(t)B(t-1) loses rank{detail}; "
        "this law needs it to have full row rank (full column rank for a left inverse)",
    ),
    Status.IRREGULAR_PENCIL: ("plant", "the pencil zE - A is not regular: its determinant is 0"),
    Status.SINGULAR_A22: ("plant", "A22, the block of A in the algebraic equations, is singular"),
    Status.GAIN_SHAPE: ("law.gain1", "needs one column per dynamic state{detail}"),
    Status.IMPROPER: (
        "controller",
        "the loop is not well posed: it is improper, or 1 + plant·controller vanishes at infinity",
    ),
    Status.WRONG_SHIFT: (
        "shift",
        "the plant's relative degree is below the one assumed; set shift to that degree{detail}",
    ),
    Status.INFEASIBLE_LIMITS: ("law.output_limits", "no input keeps the output within the limits"),
    Status.SOLVER_FAILED: (
        "law",
        "the search for the best input within the limits did not converge, so it is not known "
        "whether they can be met; raise change_weight, or widen the limits",
    ),
    Status.UNCERTAIN_LOOP: (
        "controller",
        "the measured response does not show whether the closed loop is stable",
    ),
    Status.ILL_CONDITIONED: (
        "",
        "round-off could change a figure, so it is withheld. If a system is given by long "
        "polynomials, give it in factored or state-space form, without poles that zeros cancel. "
        "If the law has a lead and no Q-filter, add one",
    ),
    Status.NOT_INVERTIBLE: (
        "law",
        "the model cannot be inverted: its transfer matrix is singular, or round-off hides its "
        'zeros; give it in factored or state-space form, or use "norm-optimal"',
    ),
    Status.DEPENDENT_BASIS: (
        "law.functions",
        "a function{detail} is zero, or a combination of those before it; leave it out",
    ),
    Status.UNSEEN_BASIS: (
        "law.functions",
        "the model's response to a function{detail} is zero, or a combination of its responses to "
        "those before it; leave it out, or set change_weight > 0",
    ),
}

# How a cause quotes one sample's `detail`.
_DETAILS = {
    Status.RANK_DEFICIENT: " at time step t = {}",
    Status.GAIN_SHAPE: ": E has rank {}",
    Status.WRONG_SHIFT: ", which is {}",
    Status.DEPENDENT_BASIS: " (number {} in the list)",
    Status.UNSEEN_BASIS: " (number {} in the list)",
}

# When every sample has one of these, the study itself is wrong.
INPUT_FAULTS = frozenset(
    {
        Status.INVALID,
        Status.RANK_DEFICIENT,
        Status.IRREGULAR_PENCIL,
        Status.SINGULAR_A22,
        Status.GAIN_SHAPE,
        Status.IMPROPER,
        Status.NOT_INVERTIBLE,
        Status.DEPENDENT_BASIS,
        Status.UNSEEN_BASIS,
    }
)


def explain(code: int, detail: int | None = None) -> tuple[str, str]:
    """The key at fault and the cause in words."""
    key, cause = _EXPLANATIONS[Status(code)]
    quoted = "" if detail is None else _DETAILS.get(Status(code), "").format(detail)
    return key, cause.format(detail=quoted)


class Fault(NamedTuple):
    """A status code, with a number that its explanation may quote."""

    code: int | Array = 0
    detail: int | Array = 0

    def otherwise(self, later: "Fault") -> "Fault":
        """This fault, or `later` if this one's code is 0."""
        if isinstance(later.code, int) and later.code == 0:
            return self
        clean = self.code == 0
        return Fault(
            jnp.where(clean, later.code, self.code), jnp.where(clean, later.detail, self.detail)
        )


NO_FAULT = Fault()


def fault_if(condition: ArrayLike, status: Status, detail: int | Array = 0) -> Fault:
    """This status if the condition holds, and otherwise no fault. It may be traced."""
    return Fault(jnp.where(condition, int(status), 0), detail)


def fault_unless_finite(*values: PyTree) -> Fault:
    """The status `invalid` if any of these holds NaN or infinity."""
    return fault_if(~all_finite(*values), Status.INVALID)
