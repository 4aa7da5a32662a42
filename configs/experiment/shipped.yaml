# @package _global_
# The first half of `make weights`: from scratch, on the simulator alone.
pretrained: false
trainer:
  steps: 3200
  validate_every: 400
  learning_rate: 0.02
  network_learning_rate: 0.006
  warmup: 20
  checkpointing: false
