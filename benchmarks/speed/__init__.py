"""Speed and memory, as ratios to other programs and to this machine's limits."""
