"""Algorithms on binned signals (the paper's Fig. 4)."""
