"""Norms and the spectral radius of an iteration map M, which takes one trial's error to the next.

Start from the module of the quantity. The others are the methods behind it.

- ‖M‖₂: `norm2`. `methods` picks, by `cost_model`, one of `recursive_norm` (with `bounded_real`,
  `pivots`, `brackets`, `peak_guess` and `root_finding`), `look_ahead` (with `fourier_norm`) and
  `dense_norm`. `confirmation` checks the result, and `singular_vector` gives its derivative.
- The spectral radius: `radius`. A constant map that looks ahead goes to `look_ahead` (with
  `weighting` and `fourier_radius`). If that is unsure, and for any other map, `second_pass` tries
  `careful_radius` (with `counting`, `determinant` and `saddles`) and `dense_radius` (with
  `balancing`).
- The z-domain test: `frequency`, with `poles`.
- Other norms: `induced` and `weighted`.
- Running batches quickly: `lanes` and `batching`.

Code that is said to be "in NumPy" takes one sample at a time. The rest is compiled by JAX.
"""
