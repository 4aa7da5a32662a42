# Any optimiser will do. It is called with the named parameters.
_target_: admm_t2star.MuonAdam
learning_rate: ${trainer.learning_rate}
network_learning_rate: ${trainer.network_learning_rate}
momentum: ${trainer.momentum}
