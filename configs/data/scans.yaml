_target_: admm_t2star.ScanDataModule
batch_size: 1
num_workers: 0
# The files themselves are ordinary arguments, since Hydra's grammar mangles many paths.
max_slices: 12  # spread evenly over the scans, and at least one from each; they wait on disk
