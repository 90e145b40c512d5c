"""Inverters in other processes and on other machines, over mosaik's socket protocol."""
