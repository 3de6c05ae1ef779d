"""Multilevel PDE inverse problems on FEniCSx."""
