"""What is written: maps, weights and simulated scans, whole or not at all."""
