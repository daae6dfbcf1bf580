"""Signals over time: reading users' files, traces and plots."""
