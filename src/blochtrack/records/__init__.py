"""Reading and calibrating measured records. Nothing here knows any physics."""
