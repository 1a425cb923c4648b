"""What a record says of the qubit and of its setup."""
