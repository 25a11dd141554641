"""Give a file back as it came, with its gaps filled. Each layout that allows this has a module."""
