"""The paper's bounds u1, u2 and u3, and the other bounds of black boxes."""
