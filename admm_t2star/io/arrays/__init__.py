"""From an array with named axes to a `Scan`, for every array format."""
