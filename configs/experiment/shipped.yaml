# @package _global_
# The first phase of `make weights`: the whole model from nothing, on the simulator alone.
pretrained: false
model:
  # The last fit gives small lesions their contrast back. The loss would rather have smoother maps,
  # so the network learns with a milder fit, or it would learn to undo the real one.
  final_fit:
    _target_: admm_t2star.ContrastRestoringFit
    distinct: 0.5
    gain: 0.35
    bright_echoes: 3
  # With a gradient, estimating the length of the last data step would save no time.
  echo_update: {_target_: admm_t2star.SmoothErrorEchoUpdate}
data:
  opposed: 0.1
  whole_heads: 0.08
  validation_size: 32
loss:
  lesions: 1.0
  microbleeds: 0.05
  bias: 0.2
trainer:
  steps: 16000
  validate_every: 500
  learning_rate: 0.025
  network_learning_rate: 0.0035
  warmup: 20
  checkpointing: false
