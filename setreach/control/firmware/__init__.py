"""The running loop of a `TubeMPC` as C.

loop.h, loop.c and solver.c are the code, in which NAME stands for the user's name. tables.py and
qp_tables.py make the numbers that it reads, and source.py spells them. rounding.py makes room for
the round-off of float, and export.py puts the files together.
"""
