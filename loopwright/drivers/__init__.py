"""Field I/O behind one protocol, with scaling and quality."""
