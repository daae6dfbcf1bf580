"""The configuration file as users write it: its settings, the rules between keys, its schema."""
