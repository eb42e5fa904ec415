"""The same work in setreach and in a peer, with the answers checked against each other.

A ratio above 1 is a row that the peer wins. Every call builds its sets from plain arrays, so no
cache is timed; only the controllers, and the operands of zonotope sums, maps and reductions, are
reused. Memory is the peak that Python and NumPy allocate, without that of C libraries.
"""
