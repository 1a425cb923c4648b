"""Finding the model of the greatest likelihood, and how well it is known.

A model's `coordinates` are what the `optimiser` varies. `starts` finds starting values, `noise` the
whitening, and `search` the best model on an excerpt. `score_tests` rank wider models, of
which `candidates` are fitted. `null_models`, `signs` and `errors` say how well the result is known.
"""
