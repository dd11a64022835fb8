"""PET: scanners, list-mode data, system models and corrections.

The code follows Keesing's thesis (2009), to which all section and equation numbers refer. The
packages `geometry` and `projector` define the terms that are used throughout.
"""
