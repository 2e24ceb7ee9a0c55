"""LightningModules, the DataModule and penalties: the only place that knows Lightning."""
