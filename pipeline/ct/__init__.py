"""This package holds X-ray CT: geometry, projectors, corrections and filtered back-projection."""
