"""What the kinds of study share, and a package for each. `kinds` says what one must offer."""
