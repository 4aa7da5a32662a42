"""Simulated training examples, each with another object, receiver and mask."""

from admm_t2star.training.simulator.examples import Simulator

__all__ = ["Simulator"]
