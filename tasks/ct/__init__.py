"""This package holds the stages of CT, one in each file."""
