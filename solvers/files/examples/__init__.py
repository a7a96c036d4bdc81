"""The packaged example specs."""
