"""Descriptions of plants, each of which lifts to an operator over one trial.

A plant type is a subclass of `base.Plant` and a function that checks its arguments. One with a
state-space form subclasses `realisation.LinearPlant` and needs only `realise`; sampling, feedback
and lifting follow from that. `study/systems.py` lists the types that a study file can name.
"""
