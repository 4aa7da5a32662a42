"""Time and memory beside the first release and BART, side by side in one run."""
