"""Export, and the per-node runtime."""
