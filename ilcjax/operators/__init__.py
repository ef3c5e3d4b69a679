"""Linear operators on lifted signals, and their algebra."""

from ilcjax.operators.algebra import identity, lead, toeplitz
from ilcjax.operators.base import Adjoint, Dense, Operator, Product, Sum
from ilcjax.operators.causal import Causal, gain
from ilcjax.operators.convolution import Convolution

__all__ = [
    "Adjoint",
    "Causal",
    "Convolution",
    "Dense",
    "Operator",
    "Product",
    "Sum",
    "gain",
    "identity",
    "lead",
    "toeplitz",
]
