"""What dolfinx gives: checked forms, element matrices, loads, sides, and how the body can move."""
