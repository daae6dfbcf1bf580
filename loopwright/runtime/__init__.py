"""Configuration, the scan in real and in virtual time, and its outputs."""
