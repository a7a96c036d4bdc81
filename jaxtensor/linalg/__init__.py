"""Dense building blocks of the low-rank algorithms."""
