"""Learning through a filter that the user has designed."""

import numpy as np

from ilcjax.core.aliases import Limits, Numbers
from ilcjax.core.pytrees import is_traced, pytree
from ilcjax.core.status import fault_unless_finite
from ilcjax.laws.base import Context, Law, Rule
from ilcjax.laws.linear_filter import NumeratorOrSystem, as_system, lifted_filter
from ilcjax.laws.settings import as_limits
from ilcjax.plants.realisation import LinearPlant

_MARGIN = 2e-5  # round-off moves a triple pole on the circle by almost this much


@pytree
class Filtering(Law):
    system: LinearPlant

    @property
    def needs_model(self) -> bool:
        return False

    @property
    def notes(self) -> tuple[str, ...]:
        realisation = self.system.realise(1, float, self.system.sample_time)
        A = realisation.matrices[0]
        if is_traced(A) or A.ndim > 2 or not A.size or not np.isfinite(A).all():
            return ()
        poles = np.linalg.eigvals(A)
        sizes = np.abs(poles)
        if realisation.continuous:
            variable, growth = "s", poles.real - _MARGIN * np.maximum(sizes, _MARGIN * sizes.max())
        else:
            variable, growth = "z", sizes - 1 - _MARGIN
        if growth.max() <= 0:
            return ()
        pole = poles[growth.argmax()]
        place = f"{pole.real:.6g}" + f" ± {abs(pole.imag):.6g}j" * bool(pole.imag)
        return (
            f"The law's transfer function has an unstable pole at {variable} = {place}, so its "
            "output grows along the trial. To invert a model with zeros outside the unit circle, "
            'use the law "stable-inverse", which runs that part backwards in time, or "zpetc".',
        )

    def init(self, context: Context) -> Rule:
        horizon, outputs, inputs = context.model.G.shape
        L = lifted_filter(self.system, horizon, inputs, outputs, context.model.G.dtype, context.dt)
        return Rule(L, fault_unless_finite(L))


def transfer_function(
    num: NumeratorOrSystem,
    den: Numbers | None = None,
    *,
    continuous: bool = False,
    input_limits: Limits | None = None,
) -> Law:
    """A learning filter: u⁺ = u + L(z)·e.

    L starts from rest in each trial. A discrete L may be improper, and then looks ahead. It has
    the shape inputs × outputs, or is a single channel that acts on each channel alike. An
    unstable pole makes its output grow along the trial; `stable_inverse` avoids that.

    Args:
        num: The numerator's coefficients, in descending powers. Or the whole of L: a function of
            z or s as for `ilcjax.transfer_function`, or a python-control or SciPy system.
        den: The denominator's coefficients, if `num` holds the numerator's. By default, 1.
        continuous: Whether the variable is s. L is then sampled with a zero-order hold at the
            plant's sample time. A system says this for itself.
        input_limits: The pair (low, high) to which the new input is clipped.

    Returns:
        The law, for a `Problem`.
    """
    return Filtering(as_limits(input_limits), as_system(num, den, continuous))
