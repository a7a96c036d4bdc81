"""Low-rank formats: the pytrees and their algebra."""
