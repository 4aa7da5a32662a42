# @package _global_
# Only the five scalars of the paper's model, which exact mode can take over.
defaults:
  - override /model: paper

loss: {echoes: 0.0, lesions: 0.0}
trainer: {steps: 8, validate_every: 4, learning_rate: 0.5, warmup: 0}
