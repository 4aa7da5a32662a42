"""Noise, scale, coil compression and coil sensitivities, measured from the data."""
