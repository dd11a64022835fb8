"""Simulated CT scans of analytic shapes. They share no code with the projectors."""
