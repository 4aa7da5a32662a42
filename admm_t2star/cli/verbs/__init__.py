"""One module for each verb: its docstring is the help, with `add_flags` and `run`.

`run` imports what it needs, so that `--help` waits for nothing.
"""
