"""What tells the operator how things will go: warnings, offline decisions, health, and the import."""
