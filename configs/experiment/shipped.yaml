# @package _global_
# How the package's own weights were trained: from scratch, on the simulator alone.
pretrained: false
trainer:
  steps: 5000
  validate_every: 250
  learning_rate: 0.015
  network_learning_rate: 0.006
  warmup: 20
  checkpointing: false
