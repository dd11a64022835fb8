"""Schemas, scanner presets and example specs."""
