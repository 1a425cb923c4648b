"""The jobs of `refine` and `solve`, which read the planned jobs' parts and add points."""
