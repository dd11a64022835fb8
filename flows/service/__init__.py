"""`sinoflow serve`, which reconstructs scans as they arrive in a watched folder."""
