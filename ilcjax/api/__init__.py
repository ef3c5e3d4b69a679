"""The high-level calls. They compute in float64 and return NumPy and pandas objects."""
