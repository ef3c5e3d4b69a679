"""Study files: TOML with expressions, read into a function from parameters to a problem."""
