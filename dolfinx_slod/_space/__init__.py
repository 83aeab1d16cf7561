"""The coarse space: builds, applies, updates and stores the basis."""
