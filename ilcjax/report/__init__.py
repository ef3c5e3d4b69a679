"""Summaries, tables, plots and the HTML page."""
