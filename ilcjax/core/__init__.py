"""What every layer uses. Nothing here knows of plants, laws or studies.

- Input and faults: `errors`, `checks`, `size_limits`, and `status` for a fault in one sample.
- Linear algebra: `matrices`, `qr_algorithm`, `lanes` for vectorised batches of small matrices, and
  `perturbation` for estimates of round-off.
- JAX: `pytrees`, `batching` for loops over samples and over time, `devices`, and `aliases` for
  the names of types.
- The operating system: `process`, `console` and `shells`.
"""
