"""Blocks of ticks in; traces, totals and tables out."""
