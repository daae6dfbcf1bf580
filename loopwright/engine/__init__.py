"""Loops and plants in arrays, and the changes to them. No clock and no I/O."""
