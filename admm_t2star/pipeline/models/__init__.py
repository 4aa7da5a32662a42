"""One `SignalMapping` for each signal model: its options, its maps, its checks and its fits.

To add a model, subclass `SignalMapping` in a file of its own, and give it a row in `table.py`.
"""
