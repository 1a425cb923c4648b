"""Telling two prepared states apart: the weights, the duration, the threshold and the error."""
