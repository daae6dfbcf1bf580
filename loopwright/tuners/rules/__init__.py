"""Tuning rules from the literature. Each returns ISA standard gains."""
