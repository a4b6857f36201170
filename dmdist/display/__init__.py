"""What a person sees while and after a search runs."""
