"""The command `blochtrack`: a module for each of its commands, which `app` gathers."""
