"""The record of each run in Prefect, and the server that keeps it."""
