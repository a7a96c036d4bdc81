"""Early exercise by simulation, with tensor-train regression (Bayer et al. 2021)."""

from jaxtensor.lazy import defer_imports

defer_imports(__name__)
