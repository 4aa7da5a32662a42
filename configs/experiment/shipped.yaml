# @package _global_
# What `make weights` runs, on the simulator alone.
pretrained: false
upgrade: true
data:
  validation_size: 40
loss:
  lesions: 1.0
  microbleeds: 0.05
  bias: 0.2
trainer:
  steps: 14000
  validate_every: 1000
  learning_rate: 0.025
  network_learning_rate: 0.0035
  warmup: 20
  checkpointing: false
