"""One learning problem: its statement, its lifted form, and its trials."""
