"""The updates of the ADMM."""
