"""The live code in virtual time, under seeded configurations and events. See docs/faults.md."""
