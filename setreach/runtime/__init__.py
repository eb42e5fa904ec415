"""What keeps a call from running without end: limits, the clock, and a process to stop."""
