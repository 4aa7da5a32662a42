"""Hydra config groups, installed as `admm_t2star.configs`."""
