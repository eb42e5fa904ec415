"""Tables and logs from text files, workbooks, MAT-files and NumPy files."""

from .readers import read_log, read_table

__all__ = ["read_log", "read_table"]
