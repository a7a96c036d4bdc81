"""The two kinds of tensor train on which `TensorPDE` solves."""
