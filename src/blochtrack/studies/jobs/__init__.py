"""What a job is: its spec, its inputs, its estimated cost and the hash of its code."""
