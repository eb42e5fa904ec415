"""Speed, memory and quality, run by `make bench`. It needs Linux or macOS, for `resource`.

Each module prints its own tables, and its docstring says how they are measured. A cell that misses
its goal is marked. docs/performance.md quotes the main rows.
"""
