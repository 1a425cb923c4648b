"""Estimators and the likelihood on a measured record."""
