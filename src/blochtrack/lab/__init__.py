"""Measured records: reading, fitting, tracking and reading them out. A sweep can do without."""
