"""Living on a machine: signals, locks, systemd and real-time settings."""
