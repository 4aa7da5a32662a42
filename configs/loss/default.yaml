r2star: 1.0   # the paper's mean relative error of R2* in tissue
s0: 0.3       # the same for S0
echoes: 1.0   # mean absolute error of the complex echoes, everywhere
lesions: 2.0  # the error of R2* again, where it is above twice its median
