"""Scripts that measure speed, accuracy and predictive quality. Run them from the top of the repository."""
