"""Learning laws. In their equations e[n] is e(n + shift), and G is the model's lifted matrix.

Every law takes `input_limits=(low, high)`. A gain is a scalar, a matrix (inputs × outputs), an
array with a leading time axis, or a function of n, the index of the input being updated.
"""

from ilcjax.laws.custom import custom, linear
from ilcjax.laws.gradient_law import gradient
from ilcjax.laws.inverse_law import inverse
from ilcjax.laws.model_free_law import model_free
from ilcjax.laws.norm_optimal_law import norm_optimal
from ilcjax.laws.proportional import d, pd, transfer_function
from ilcjax.laws.singular import singular_pd
from ilcjax.laws.two_dimensional import deadbeat, markov_inverse, two_d

__all__ = [
    "custom",
    "d",
    "deadbeat",
    "gradient",
    "inverse",
    "linear",
    "markov_inverse",
    "model_free",
    "norm_optimal",
    "pd",
    "singular_pd",
    "transfer_function",
    "two_d",
]
