"""What the public projectors of CT and PET share: a contract, and its adapters."""
