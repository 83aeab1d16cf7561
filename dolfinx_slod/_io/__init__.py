"""The readers of images and meshes, which know nothing of case files."""
