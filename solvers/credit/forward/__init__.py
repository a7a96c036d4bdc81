"""The forward equation of the defaults, on a tensor train that carries their count."""
