"""Closed loops: what a controller is, its laws, and running it with the simulator."""
