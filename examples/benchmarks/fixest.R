# Least squares on the sales table or on a panel, and Poisson regression on a panel, by fixest.
# Arguments: the Parquet file, and one of categories, cluster, absorb, panel and counts.
suppressMessages(library(fixest))
arguments <- commandArgs(trailingOnly = TRUE)
job <- arguments[2]
setFixest_nthreads(0)

features <- paste0("x", if (job %in% c("panel", "counts")) 0:1 else 0:9)
keys <- switch(job,
  categories = c("region", "product"),
  panel = ,
  counts = c("worker", "firm", "year"),
  "customer"
)
target <- if (job == "counts") "count" else "y"
rows <- nanoparquet::read_parquet(arguments[1], col_select = c(features, keys, target))

# Categories go in as fixed effects, which is the quickest way that fixest has.
effects <- if (job == "cluster") "" else paste("|", paste(keys, collapse = " + "))
model <- as.formula(paste(target, "~", paste(features, collapse = " + "), effects))
vcov <- switch(job, cluster = ~customer, panel = , counts = ~worker, "iid")
fit <- if (job == "counts") {
  fepois(model, rows, vcov = vcov, notes = FALSE)
} else {
  feols(model, rows, vcov = vcov, fixef.rm = "none", notes = FALSE)
}

listed <- function(values) paste(format(values[features], digits = 17), collapse = ", ")
cat('{"coef": [', listed(coef(fit)), '], "std_err": [', listed(se(fit)), "]}\n", sep = "")
