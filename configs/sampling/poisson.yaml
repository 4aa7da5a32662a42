# The masks drawn over a fully sampled scan.
rate: 0.1
d_min: 2.0
calibration: 24
pattern: independent  # or complementary, or fixed
variable_density: false
held_out: 0.15        # self-supervised: share of the samples to predict at each step
