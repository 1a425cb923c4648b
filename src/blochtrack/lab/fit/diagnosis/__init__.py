"""The verdict on a model.

The `comparison` ranks the wider models of `extensions/` by their likelihood, and `harm` sets the
status. The tests of `calibration` and `spectrum` then look at the residuals that are left.
"""
