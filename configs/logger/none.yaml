# Lightning loggers by name, each with its _target_. Every run writes metrics.csv.
