"""In a checkout this folder hides the installed `flows.py`, and `python -m flows` comes here."""

from sinoflow.flows.cli.main import main

main()
