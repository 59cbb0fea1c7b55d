"""Training: the recipes, their data and their losses."""
