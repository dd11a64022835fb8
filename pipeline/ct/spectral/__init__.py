"""This package models a tube's spectrum, and objects whose materials harden it differently."""
