"""From the jobs' parts to tables, answers and figures."""
