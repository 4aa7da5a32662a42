# @package _global_
# The second half of `make weights`: smaller steps from the first half's result, on other examples.
seed: 1
data:
  validation_size: 48
trainer:
  steps: 800
  validate_every: 400
  learning_rate: 0.01
  network_learning_rate: 0.0025
  warmup: 20
  checkpointing: false
