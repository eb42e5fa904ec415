"""Closed loops, beside a nominal MPC in bare DAQP."""

CONTESTS = []
