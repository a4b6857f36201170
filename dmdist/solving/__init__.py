"""One solve: its attempts, the judgement of their gaps, and the result."""
