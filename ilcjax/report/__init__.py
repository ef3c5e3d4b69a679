"""Findings as sentences, tables, plots and an HTML page. Nothing here runs the engine."""
