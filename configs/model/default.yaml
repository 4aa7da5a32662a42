stages: 10
iterations: 2
solver: cg
per_stage: true
adaptive: true  # weights follow the noise and the sampling
weights: {lambda1: 1.0e-2, lambda2: 3.0e-2, lambda3: 1.5e-2, lam: 1.0e-2, rho: 1.0e-2}
prior:
  _target_: admm_t2star.PhaseCoherentPrior
  stages: ${..stages}
  width: 16
  adaptive: ${..adaptive}
