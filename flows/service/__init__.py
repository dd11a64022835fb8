"""Prefect around the runs: the server, the record of each run, and the service."""
