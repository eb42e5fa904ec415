"""Tables and logs from text files, workbooks, MAT-files and NumPy files.

`readers` hands a `Request` to the reader of a format, and gets `Signals` back. The readers in
`text`, `labview` and `workbook` only make rows of cells, and `table` finds the numbers in these.
`arrays` picks named variables. `times` then finds the rows that no transition may join.
"""

from .readers import read_log, read_table

__all__ = ["read_log", "read_table"]
