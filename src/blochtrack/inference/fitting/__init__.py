"""The parts of `fit`.

`names` says what can be free, a `trial` is one candidate, and its `space` turns it into numbers
for an optimiser. `data` holds the shots, and `likelihood` scores trials on them. `starts` finds
starting values, `climbing` the maximum, `noise` the whitening and `level` the rebinning. `rivals`,
`signs` and `errors` say how well the result is known. `search` joins them.
"""
