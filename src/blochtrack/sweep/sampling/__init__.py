"""Monte Carlo sampling: the step, the burn-in, the averages, and sharing points out to jobs."""
