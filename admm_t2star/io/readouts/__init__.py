"""From a table of readouts to a `Scan`, for every scanner format."""
