"""Studies: their config, the engine that runs them, and their answers and figures."""
