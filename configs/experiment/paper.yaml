# @package _global_
# Only the five scalars of the paper's model, which exact mode can take over.
defaults:
  - override /model: paper

loss: {echoes: 0.0, lesions: 0.0, microbleeds: 0.0, bias: 0.0}
# Five numbers have a steady gradient, but may lie a decade from their start: few, long steps.
trainer: {steps: 8, validate_every: 8, learning_rate: 0.7, warmup: 0, momentum: 0.4}
