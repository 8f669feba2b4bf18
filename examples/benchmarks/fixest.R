# Least squares on the sales table by fixest.
# Arguments: the Parquet file, and one of categories, cluster and absorb.
suppressMessages(library(fixest))
arguments <- commandArgs(trailingOnly = TRUE)
job <- arguments[2]
setFixest_nthreads(0)

features <- paste0("x", 0:9)
keys <- if (job == "categories") c("region", "product") else "customer"
sales <- nanoparquet::read_parquet(arguments[1], col_select = c(features, keys, "y"))

# Categories go in as fixed effects, which is the quickest way that fixest has.
effects <- if (job == "cluster") "" else paste("|", paste(keys, collapse = " + "))
model <- as.formula(paste("y ~", paste(features, collapse = " + "), effects))
vcov <- if (job == "cluster") ~customer else "iid"
fit <- feols(model, sales, vcov = vcov, fixef.rm = "none", notes = FALSE)

listed <- function(values) paste(format(values[features], digits = 17), collapse = ", ")
cat('{"coef": [', listed(coef(fit)), '], "std_err": [', listed(se(fit)), "]}\n", sep = "")
