"""Exact results. Nothing here draws a random number."""
