"""Reading, calibrating and checking measured records."""
