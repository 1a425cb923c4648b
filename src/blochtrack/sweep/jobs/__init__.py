"""What a job is, what it depends on and costs, and where its results are kept."""
