"""Running work on several cores or on a cluster, within the machine's memory."""
