"""Speed and memory beside the peers; run by `make bench`. docs/performance.md has the method."""
