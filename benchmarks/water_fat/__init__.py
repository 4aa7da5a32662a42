"""Water and fat: accuracy, coverage, time and memory, and the manual's picture."""
