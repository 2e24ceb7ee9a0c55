"""Proofs of closed-loop stability."""
