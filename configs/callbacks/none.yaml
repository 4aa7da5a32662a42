# Lightning callbacks by name, each with its _target_, beside those that every run has.
