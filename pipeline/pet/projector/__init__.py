"""PET's geometric model: a fast projector for rings, and a general one for any crystals."""
