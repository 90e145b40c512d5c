"""A scenario as the user wrote it: its keys, its file and its paths."""
