"""Power grids on the classical machine model."""
