"""PET list mode, one file for each format."""
