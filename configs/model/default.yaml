stages: 10
iterations: 2
solver: cg
per_stage: true
adaptive: true  # weights follow the noise and the sampling
steered: true   # and the misfit, which also sets the number of stages run
weights: {lambda1: 1.0e-2, lambda2: 1.5e-2, lambda3: 1.0e-2, lam: 0.25, rho: 0.85}
prior:
  _target_: admm_t2star.PhaseCoherentPrior
  stages: ${..stages}
  width: 16
  adaptive: ${..adaptive}
