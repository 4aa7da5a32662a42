# A baseline after MoDL: a plain CNN as the prior, and conjugate gradients, shared by all stages.
preset: modl
stages: 10
iterations: 4
prior:
  _target_: admm_t2star.ConvolutionalPrior
  width: 32
  depth: 5
