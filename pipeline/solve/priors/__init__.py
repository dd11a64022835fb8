"""The priors, which penalise rough images, and how their weights follow from the data."""
