"""Checking a run's arguments, handing it to the core, and reporting what happened."""
