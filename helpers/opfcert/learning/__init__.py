"""Networks: their arithmetic, files, errors and training."""
