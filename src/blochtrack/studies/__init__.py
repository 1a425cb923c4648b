"""Studies: each kind plans its jobs, runs one, and merges and summarises them."""
