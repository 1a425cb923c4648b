"""The likelihood of models on a record.

A `model` has dynamics, an emission and nuisance terms. `data` holds the shots or an excerpt, and
`evaluation` scores many models on them at once. The `driver` streams a record through one model,
and gives its states too.
"""
