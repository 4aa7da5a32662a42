# @package _global_
# What `make weights` runs: from scratch, on the simulator alone.
pretrained: false
data:
  validation_size: 48
trainer:
  steps: 3600
  validate_every: 600
  learning_rate: 0.025
  network_learning_rate: 0.004
  warmup: 20
  checkpointing: false
