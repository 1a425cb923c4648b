"""A fit of each file or simulated setup."""
