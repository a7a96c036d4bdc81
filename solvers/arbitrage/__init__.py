"""State prices and arbitrage, in one-period markets and in option chains."""
