_target_: torch.optim.Adam
lr: ${trainer.network_learning_rate}
