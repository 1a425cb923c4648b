"""The purity against time (the paper's Fig. 2)."""
