"""The search of formulas that call black boxes: an envelope for each call, joined by an LP."""
