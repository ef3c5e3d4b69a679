"""Norms and the spectral radius of an iteration map M, which takes one trial's error to the next.

An analysis takes an operator, and knows nothing of plants or laws.

- `norm/`: ‖M‖₂, which decides monotonic convergence, and the other induced norms.
- `radius/`: the spectral radius ρ(M), which decides convergence.
- `frequency/`: the peak of M's frequency response, which is the z-domain test.
- `robust`: a bound on ‖M‖₂ over an error band.
- `convex`: where a convex function such as that norm passes a test, from a few of its values.
- `fixed_point`: the input at which a converging iteration ends.
- `results`, `tolerances` and `costs`: what every method returns, how accurately, and how quickly.

Throughout, N is the horizon. Code that is said to be "in NumPy" takes one sample of a sweep at a
time. The rest is compiled by JAX.
"""
