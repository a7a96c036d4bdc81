"""Early exercise by simulation, with tensor-train regression (Bayer et al. 2021)."""
