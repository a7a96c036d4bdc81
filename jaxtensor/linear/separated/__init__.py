"""Solutions as sums of rank-one terms (Falcó 2010)."""
