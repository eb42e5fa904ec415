"""What the ``plot`` methods and the notebook display call.

Each method imports its module on first use. `cards`, `geometry` and `palette` need no matplotlib,
so showing a set in a notebook does not wait for it.
"""
