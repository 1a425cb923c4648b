"""A user's file as calibrated shots, in three stages.

`formats` gives named arrays with their attributes, `layout` turns those into shots, and
`calibration` gives u. `opening` joins the three.
"""
