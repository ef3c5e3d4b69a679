"""Reading text files and workbooks as tables of numbers.

Every cell ends up as data, header or metadata. A cell that looks like data is never silently taken
for one of the other two: it becomes a gap in the table, or one of the table's `warnings`.

`reader` is the entry point. It has `rows` split the file into cells, and `tables` turn those into
numbers. `tables` asks `instruments` for known export layouts and a stated sample time, and `header`
for where the data start and what the columns are called. `alignment` says whether the names and the
cells stand in their own columns.
"""
