"""This package simulates CT scans of analytic shapes. It shares no code with the projectors."""
