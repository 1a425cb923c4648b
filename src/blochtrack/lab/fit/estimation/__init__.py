"""Finding the model of the greatest likelihood, and how well it is known.

A model's `coordinates` are what the `optimiser` varies. `starts` finds starting values, `noise` the
whitening, and `search` the best model on an excerpt. `selection` frees what the record asks for.
`null_models`, `signs` and `errors` say how well the result is known.
"""
