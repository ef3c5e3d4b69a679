"""Reading users' files as they were saved, and writing files so that none is left incomplete.

A file that could be read in two ways is refused, and anything that may have been a sample but was
not used draws a warning. Nothing here imports JAX.

- `signals`, `responses` and `models` are the entry points, for time signals, measured frequency
  responses and state-space models.
- A signal file first becomes a `table.Table`. `text/` does that for text and workbooks, and
  `array_files` with `array_signals` for MATLAB, NumPy, HDF5 and the like.
- `clocks` finds and checks a table's time columns, and `selection` picks the signal's columns and
  rows. `cells` classifies the text of one cell.
- `reading` and `writing` deal with bytes, encodings and atomic writes, and `signal_writing` encodes
  a signal in each format.
- `replacing` changes several files together, and `by_products` keeps plots off users' pictures.
"""
