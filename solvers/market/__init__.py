"""Models and contracts, shared by every solver."""
