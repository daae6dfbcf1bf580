"""The control law: compiled kernels over arrays of loops, and the `PID` class."""
