"""Where systems come from: generators, grids, files, and the checks at the door."""
