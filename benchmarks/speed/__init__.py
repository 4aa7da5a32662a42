"""Time and memory beside the last release and BART, side by side in one run."""
