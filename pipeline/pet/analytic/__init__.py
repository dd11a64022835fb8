"""Filtered back-projection of PET sinograms."""
