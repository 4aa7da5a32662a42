"""The fit of magnitude images that were reconstructed elsewhere."""
