"""`track`: the states of a qubit, from its record."""
