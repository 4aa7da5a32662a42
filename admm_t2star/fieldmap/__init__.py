"""Field maps without wraps or the phase of a bipolar readout, from `(echo, x, y, z)` echoes."""
