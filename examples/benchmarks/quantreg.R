# Median regression by quantreg's preprocessed Frisch-Newton method.
# Arguments: the file, its rows and columns, and the byte offsets of A and b.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
numbers <- as.numeric(arguments[-1])
rows <- numbers[1]
cols <- numbers[2]

connection <- file(arguments[1], "rb")
read_at <- function(offset, count) {
  seek(connection, offset)
  readBin(connection, "double", count)
}
A <- matrix(read_at(numbers[3], rows * cols), rows, cols, byrow = TRUE)
b <- read_at(numbers[4], rows)
close(connection)

set.seed(0)
fit <- rq.fit.pfn(A, b, tau = 0.5)
cat('{"coef": [', paste(format(fit$coefficients, digits = 17), collapse = ", "), "]}\n", sep = "")
