"""The config keys that several kinds of study share."""
