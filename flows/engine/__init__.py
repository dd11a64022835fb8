"""Prefect as the engine: which server a run goes to, and how its flow and tasks are started.

Only a run that uses Prefect pays for importing it, so these modules import it inside functions.
"""
