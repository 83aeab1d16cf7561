"""Reduced models: Galerkin's method in a basis that grows until the answer is right."""
