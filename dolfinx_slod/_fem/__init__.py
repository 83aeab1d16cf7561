"""The FEniCSx side: coarse meshes, element data from UFL, submeshes and exchange."""
