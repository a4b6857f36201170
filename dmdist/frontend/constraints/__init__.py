"""The constraints option: from each form that a user may give, to what the searches take."""
