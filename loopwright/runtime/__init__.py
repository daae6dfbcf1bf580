"""Real time: the scan, its record, its saved state and its host."""
