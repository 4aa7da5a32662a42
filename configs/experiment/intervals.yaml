# @package _global_
# The second phase of `make weights`: the uncertainty alone, on larger slices and more whole lines.
seed: 1
upgrade: true  # into the same model with its real last fit
data:
  size: 112
  lines: 0.3
  opposed: 0.05
  whole_heads: 0.25
  microbleeds: [0, 3, 6]
  validation_size: 8
trainer:
  # Scaling the interval to the simulated validation would take its margin away.
  frozen: [prior, log_weights, uncertainty.value]
  steps: 1500
  validate_every: 500
  learning_rate: 0.01
  network_learning_rate: 0.002
  warmup: 20
