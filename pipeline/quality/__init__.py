"""What an image is judged with: analytic phantoms, and measures of noise and resolution."""
