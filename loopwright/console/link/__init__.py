"""The two ends of the pipe between the scan's process and the console's."""
