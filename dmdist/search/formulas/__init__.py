"""The tape of a formula, and its relaxations."""
