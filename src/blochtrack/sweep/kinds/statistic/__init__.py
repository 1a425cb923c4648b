"""The mean of a user's function of simulated shots."""
