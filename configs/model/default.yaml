preset: default
stages: 10
iterations: 2
per_stage: true
adaptive: true  # the weights follow the features of the scan
weights: {lambda1: 1.0e-2, lambda2: 3.0e-2, lambda3: 3.0e-2, lam: 0.25, rho: 0.6}
prior:
  _target_: admm_t2star.PhaseCoherentPrior
  stages: ${..stages}
  width: 16
  adaptive: ${..adaptive}
solver: cg      # fista chooses the paper's updates instead
steered: true   # false chooses those of weights version 1
