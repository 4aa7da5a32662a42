_target_: admm_t2star.MapLoss
r2star: 1.0        # the paper's mean relative error of R2* in tissue
s0: 0.3            # the same for S0
echoes: 1.0        # mean absolute error of the complex echoes, everywhere
lesions: 1.5       # the error of R2* again, where it is above twice its median
microbleeds: 0.04  # the error of the mean R2* of each simulated microbleed
bias: 0.4          # the error of the mean R2* of all tissue, and of dark tissue
