"""What a job is, what it depends on and costs, and the file that it writes."""
