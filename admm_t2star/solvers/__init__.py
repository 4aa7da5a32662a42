"""The ADMM steps, the echo priors and the drivers that iterate them."""
