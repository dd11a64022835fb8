"""The store, which keeps each stage's result under a key made from all that decides it."""
