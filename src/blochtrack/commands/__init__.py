"""What the commands do. `cli` only declares their flags."""
