"""What is wrong with a model.

The `extensions` propose wider models, and `harm` measures what leaving one out does. The tests of
`calibration` and `spectrum` look at the residuals that are left.
"""
