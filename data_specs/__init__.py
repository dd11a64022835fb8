"""What the data look like: the specs' schemas, the stored arrays, scanner presets and examples."""
