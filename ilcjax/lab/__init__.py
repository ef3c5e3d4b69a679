"""Trials on a real machine, in NumPy.

`logs` reads one trial's logs, lines them up with its samples, and checks them for mix-ups and
outliers. `noise` splits repeated runs into the noise floor and what can still be learned. `history`
keeps every trial in a folder, and `trends` tests them for learning that diverges or levels off.
`history_files` reads and mends that folder, and `setups` tells whether the study has changed.
"""
