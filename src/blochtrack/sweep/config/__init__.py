"""The keys of a config that all kinds of study share."""
