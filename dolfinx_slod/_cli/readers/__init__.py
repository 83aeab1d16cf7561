"""Images and meshes: from files to arrays, on one rank."""
