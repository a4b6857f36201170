"""Proofs in exact arithmetic: the prover, and a checker that imports nothing of dmdist."""
