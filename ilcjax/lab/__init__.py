"""Trials on a real machine: their logs, the checks on them, and their history. All is in NumPy."""
