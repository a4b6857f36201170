"""The search through a quadratic's supports."""
