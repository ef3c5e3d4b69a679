"""Worst-case analysis of one design over the box of its uncertain parameters.

    outcome    What `verify` analyses, and what it may claim from that. Start here.
    search     Where there is no proof, a multistart search for the worst plant. `tune` uses it too.
    ascent     The local maximiser of that search.
    box        The box as a unit cube, and the sets of points in it.
    reached    With an error band: a concrete plant of it, whose norm bounds the worst from below.
    band_search, band_errors    The search for that plant, and the model errors that it may use.

Whether a plant is safe is decided by `ilcjax.metrics.safety`, and never here.
"""
