"""What other programs have made of a PET scan, laid onto our lines: sinograms, and their terms."""
