# Needs the package's [tensorboard] extra.
tensorboard:
  _target_: lightning.pytorch.loggers.TensorBoardLogger
  save_dir: null  # the output folder
  name: tensorboard
