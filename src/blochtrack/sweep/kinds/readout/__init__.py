"""The best readout of each file or simulated setup."""
