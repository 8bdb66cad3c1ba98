"""One module a workload, each with ``run() -> Outcome``."""
