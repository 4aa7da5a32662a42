# @package _global_
# What `make weights` runs, on the simulator alone.
pretrained: false
upgrade: true
data:
  validation_size: 24
trainer:
  steps: 7600
  validate_every: 400
  learning_rate: 0.025
  network_learning_rate: 0.0035
  warmup: 20
  checkpointing: false
