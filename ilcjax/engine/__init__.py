"""Sweeps: parameter spaces, compiled kernels, execution in chunks, and the result store."""
