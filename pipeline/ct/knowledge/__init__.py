"""What the user knows of the object beforehand: its support, a bound, and a first image."""
