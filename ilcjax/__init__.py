"""Batch sweeps, convergence maps and gain tuning for iterative learning control, in JAX.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that the command
starts quickly.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
