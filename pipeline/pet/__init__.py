"""PET: scanners, list mode, system models and corrections."""
