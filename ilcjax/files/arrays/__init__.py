"""Files that hold named arrays: MATLAB, Octave, NumPy, HDF5, JSON, Parquet and TDMS."""
