"""PET on arrays in memory, for notebooks: the public scanner, projectors and `reconstruct_pet`.

These files check the user's arrays, and hand them to the same models and solver as the stages do.
"""
