"""Passes that turn a Model into an easier one, each with its way back."""
