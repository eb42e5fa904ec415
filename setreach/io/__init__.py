"""Reading and writing files. Loaded on first use."""
