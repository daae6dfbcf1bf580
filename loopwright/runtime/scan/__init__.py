"""The live scan: read the devices, compute and write, on absolute deadlines."""
