"""How a study file describes each type of plant: a module for each, listed in `study.systems`."""
