"""The problem as dolfinx gives it: checked forms, element matrices, loads, sides and motions."""
