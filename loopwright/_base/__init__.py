"""What every layer shares: errors, settings, YAML reading and compilation."""
