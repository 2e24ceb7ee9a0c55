"""Power grids with real exciters and governors, on the ANDES simulator."""
