"""Figures of an iteration map. Each is written once, against operators."""
