"""A package for each kind of study. `registry` says what each must offer."""
