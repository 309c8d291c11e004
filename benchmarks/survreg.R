# Times survreg's fit to the intervals [y, y + 1). speed.py calls this with a file of doubles (y,
# then each covariate), its number of rows, the number of repeats, and the distribution.
suppressMessages(library(survival))
args <- commandArgs(trailingOnly = TRUE)
values <- readBin(args[1], "double", file.size(args[1]) / 8)
d <- as.data.frame(matrix(values, nrow = as.integer(args[2])))
formula <- reformulate(names(d)[-1], quote(Surv(lo, hi, type = "interval2")))
d$lo <- ifelse(d$V1 > 0, d$V1, NA)
d$hi <- d$V1 + 1
rm(values)

job <- function() {
  fit <- survreg(formula, data = d, dist = args[4])
  sqrt(diag(vcov(fit)))
  fit$loglik[2]
}
before <- sum(gc(reset = TRUE)[, 2])
llf <- job()
usage <- gc()
megabytes <- (sum(usage[, ncol(usage)]) - before) * 2^20 / 1e6
seconds <- replicate(as.integer(args[3]), {
  began <- Sys.time()
  job()
  as.numeric(Sys.time() - began, units = "secs")
})
cat(sprintf("%.17g", c(min(seconds), megabytes, llf)))
