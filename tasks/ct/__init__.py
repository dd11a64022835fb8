"""The stages of CT, one in each file."""
