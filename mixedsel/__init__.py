"""Find which fixed and random effects belong in a linear mixed model."""
