"""Okabe and Ito's colours, chosen to differ in lightness too, so that they survive grey print."""

from ilcjax.metrics.regions import REGIONS

COLOURS = dict(zip(REGIONS, ("#0072B2", "#A6D8F3", "#F0E442", "#E69F00", "#999999")))
LINE_COLOURS = COLOURS | {"asymptotic": "#56B4E9", "marginal": "#CC79A7", "divergent": "#D55E00"}
TRIAL_COLOURS = ("#440154", "#414487", "#2A788E", "#22A884", "#7AD151")  # from viridis
CASE_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DESIGN_COLOURS = ("#FDE725", "#7AD151", "#22A884", "#2A788E", "#414487", "#440154")  # best first
SAFE_COLOUR = COLOURS["monotonic"]
DOUBT_COLOUR = LINE_COLOURS["divergent"]
UNSAFE_COLOURS = ("#ECECEC", "#C8C8C8")  # if it converges, and if it may not
