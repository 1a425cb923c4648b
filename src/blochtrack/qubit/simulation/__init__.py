"""Quantum trajectories: a setup as the kernels' stages and maps, and batches that they advance."""
