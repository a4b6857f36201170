"""Running a search: the coordinator, its executors and its checkpoints."""
