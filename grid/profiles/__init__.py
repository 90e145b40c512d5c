"""Measured series: from a file or a pandas object to values at any time."""
