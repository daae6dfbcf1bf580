"""Process models, valves, sensors, and the compiled closed-loop simulation."""
