"""A setup as people type it in YAML. A mistake is one InputError that names its place."""
