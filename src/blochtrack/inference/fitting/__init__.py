"""The parts of a fit, which `inference.fit` joins.

A `model` is one candidate, and its `coordinates` are what the `optimiser` varies. `data` holds the
shots, and `likelihood` evaluates models on them. `starts` finds starting values, `noise` the
whitening, and `search` the best model on an excerpt. `null_models`, `signs` and `errors` say how
well the result is known.
"""
