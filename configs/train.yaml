defaults:
  - _self_
  - data: simulator
  - model: default
  - sampling: poisson
  - loss: default
  - trainer: default
  - experiment: default

seed: 0
pretrained: true  # start from the shipped weights when the model is theirs
upgrade: false    # carry the unsteered weights of --weights over into the steered model
