"""A Monte Carlo PET scanner. It shares no code with the system model, so each tests the other."""
