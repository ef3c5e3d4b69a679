"""Text files and workbooks, as tables of numbers.

Every cell ends up as data, header or metadata. A cell that looks like data is never put with the
other two in silence: it becomes a gap in the table, or one of the table's `doubts`.
"""
