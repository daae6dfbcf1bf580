"""Simulated plants served as devices."""
