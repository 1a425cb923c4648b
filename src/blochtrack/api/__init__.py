"""The public functions that open setup files and records, and their results."""
