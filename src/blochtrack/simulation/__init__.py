"""A setup as the kernel's stages, batches of trajectories, and `simulate`."""
