"""The physical models: materials, forms, loads, images, effective tensors, coupled problems."""
