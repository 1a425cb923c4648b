"""Running windows (the paper's Fig. 3)."""
