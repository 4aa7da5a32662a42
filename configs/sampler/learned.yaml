# Learns the density of the mask with the model, and writes a draw from it to mask.npy.
_target_: admm_t2star.LearnedMask
rate: ${sampling.rate}
calibration: ${sampling.calibration}
nodes: 16  # side of the grid on which the density is learned
