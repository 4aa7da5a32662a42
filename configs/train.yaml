defaults:
  - _self_
  - data: simulator
  - model: default
  - sampling: poisson
  - sampler: none
  - loss: default
  - trainer: default
  - optimizer: default
  - callbacks: none
  - logger: none
  - experiment: default

seed: 0
pretrained: true  # start from the shipped weights when the model is theirs
upgrade: false    # carry the weights of an earlier release, given by --weights, over into the default model
