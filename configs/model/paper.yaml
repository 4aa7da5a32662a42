stages: 10
iterations: 8
solver: fista
per_stage: false
adaptive: false
weights: {lambda1: 1.0e-3, lambda2: 2.0e-3, lambda3: 2.0e-3, lam: 0.02, rho: 0.1}
prior:
  _target_: admm_t2star.MagnitudePrior
