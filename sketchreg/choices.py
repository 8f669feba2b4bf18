"""The values that options take. Free of numpy, so that the command line can list them quickly."""

L2_METHODS = ("auto", "precondition", "gram", "qr", "sketch", "sample", "sgd")
L1_METHODS = ("auto", "exact", "sample", "sketch", "sgd", "cutting-plane")
METHODS = tuple(dict.fromkeys(L2_METHODS + L1_METHODS))
L2_SKETCHES = ("sparse-sign", "countsketch", "srht", "gaussian")
L1_SKETCHES = ("exponential", "cauchy", "fast-cauchy", "sparse-cauchy")
SKETCHES = L2_SKETCHES + L1_SKETCHES
ITERATIONS = ("cg", "gradient")
LOSSES = ("l2", "l1")
COLLINEAR = ("drop", "min-norm")
STANDARD_ERRORS = ("none", "classic", "kernel")
MISSING = ("drop", "error")
LEVERAGE_METHODS = ("auto", "exact", "sketch")
DESIGNS = ("gaussian", "heavy-tailed", "spiky", "sorted")
PRECONDITIONERS = ("full", "diagonal", "none")
SCHEDULES = ("decaying", "constant")
STARTS = ("sketch", "zero")
