"""What a PET scan and its finished image say about the inputs. Each check returns its warnings."""
