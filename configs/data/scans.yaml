# The files themselves are ordinary arguments, since Hydra's grammar mangles many paths.
max_slices: 12  # spread evenly over the scans; a quarter of them validate
