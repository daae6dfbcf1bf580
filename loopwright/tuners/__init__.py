"""Analysis, identification, tuning rules, optimisers and online experiments."""
