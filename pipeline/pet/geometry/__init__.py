"""Where a PET scanner's crystals are, and the lines of response between them."""
