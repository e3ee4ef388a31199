"""The geometry of a region {θ : s(θ; x) ≤ t}: grids, samples, intervals, volume."""
