"""Gains by search, on the compiled simulation."""
