"""The stages of PET, one in each file."""
