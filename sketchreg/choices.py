"""The values that options take. Free of numpy, so that the command line can list them quickly."""

METHODS = ("auto", "precondition", "gram", "qr", "sketch", "sample")
SKETCHES = ("sparse-sign", "countsketch", "srht", "gaussian")
ITERATIONS = ("cg", "gradient")
LOSSES = ("l2",)
COLLINEAR = ("drop", "min-norm")
STANDARD_ERRORS = ("none", "classic")
MISSING = ("drop", "error")
LEVERAGE_METHODS = ("auto", "exact", "sketch")
DESIGNS = ("gaussian", "heavy-tailed", "spiky", "sorted")
