"""The files that commands leave in the user's output folder."""
