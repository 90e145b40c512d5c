"""Tap changers and switched capacitors, as they act from tick to tick."""
