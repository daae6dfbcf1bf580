"""What the benchmarks of online tuning and of identification share."""
