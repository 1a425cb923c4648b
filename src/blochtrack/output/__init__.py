"""What is written for the user: tables with their format version, and the look of figures."""
