"""Descriptions of plants, each of which lifts to an operator over one trial."""
