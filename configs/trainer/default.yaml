# Any argument of Lightning's Trainer may be added, as in +trainer.accumulate_grad_batches=2.
steps: 60
validate_every: 10             # also how often the checkpoint is written
learning_rate: 0.02            # Adam, on the logarithms of the weights and thresholds
network_learning_rate: 0.003   # Muon on the refiner's kernels; Adam, at a fifth, on other networks
warmup: 3
momentum: 0.9                  # of both optimisers; below 1
frozen: []                     # parameters whose names contain any of these stay as they are
tuned_stages: 4                # tuning steered weights on large slices differentiates only this
                               # many last stages, which is far quicker; 0 takes all
checkpointing: true            # on large slices, recompute stages in the backward pass to save memory
phase_gradient: false          # true is exact, but has spikes from voxels near zero
device: cpu                    # or cuda, or auto
devices: 1                     # processes; more than one uses DDP
