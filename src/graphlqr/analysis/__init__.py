"""Filter constants, the paper's bounds, certificates and lower bounds."""
