"""Networks: their arithmetic, errors and training."""
