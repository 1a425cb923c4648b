"""What the configs of all kinds share. A mistake is one InputError that names its place."""
