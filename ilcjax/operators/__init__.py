"""Linear operators on the signals of one trial, and their algebra.

Stack the N samples of a signal into one vector, and a linear system becomes a matrix: its *lifted
matrix*. An operator stands for that matrix without forming it. `Causal` holds a state-space
system, `Convolution` an impulse response, and `Dense` the matrix itself.
"""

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
