"""The columns of a result: their names, their computation, and the verdicts drawn from them."""
