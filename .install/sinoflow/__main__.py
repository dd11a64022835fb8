"""`python -m sinoflow` is the `sinoflow` command."""

from sinoflow.flows.cli.main import main

main()
