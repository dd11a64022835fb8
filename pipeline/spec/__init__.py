"""The tables of scan.toml, and how they are read and checked."""
