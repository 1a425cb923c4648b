"""`fit`: the model that explains a record best, with its errors and its verdict."""
