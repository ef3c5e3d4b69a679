"""The regions of a map. A sample's region is stored as its position here."""

REGIONS = ("monotonic", "asymptotic", "marginal", "divergent", "unknown")
MONOTONIC, ASYMPTOTIC, MARGINAL, DIVERGENT, UNKNOWN = range(len(REGIONS))
