"""The four updates of the paper's ADMM, Eqs. 16 to 19."""
