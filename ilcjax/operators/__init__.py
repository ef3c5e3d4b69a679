"""Linear operators on lifted signals, and their algebra."""

from ilcjax.operators.algebra import identity, lead, toeplitz
from ilcjax.operators.base import Dense, Operator
from ilcjax.operators.causal import Causal, gain
from ilcjax.operators.convolution import Convolution

__all__ = [
    "Causal",
    "Convolution",
    "Dense",
    "Operator",
    "gain",
    "identity",
    "lead",
    "toeplitz",
]
