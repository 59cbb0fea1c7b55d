"""From a case's name, file or dictionary to a Grid."""
