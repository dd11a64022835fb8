"""The `sinoflow` command."""
