"""The system type, its sources, perturbations and the Riccati solution."""
