"""PET's corrections. Each gives a term of the model, and none changes the data."""
