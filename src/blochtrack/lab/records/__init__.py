"""A user's file or array as a `Record` of raw shots.

`formats` gives named arrays with their attributes, `layout` finds the shots in them, and `record`
applies the clock. `opening` joins the three.
"""
