"""This package tests what a CT spec assumes against the data, and the image against reason."""
