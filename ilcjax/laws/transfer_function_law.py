"""Learning through a filter that the user has designed."""

from ilcjax.core.aliases import Limits, Numbers
from ilcjax.core.pytrees import pytree
from ilcjax.core.status import fault_unless_finite
from ilcjax.laws.base import Context, Law, Rule
from ilcjax.laws.linear_filter import NumeratorOrSystem, as_system, lifted_filter
from ilcjax.laws.settings import as_limits
from ilcjax.plants.realisation import LinearPlant


@pytree
class Filtering(Law):
    system: LinearPlant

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
    the shape inputs × outputs, or is a single channel that acts on each channel alike.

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
