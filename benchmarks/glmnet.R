# Times glmnet's Poisson lasso path. lasso_speed.py calls this with a file of doubles (y, then each
# covariate) and its number of rows, and reads the penalties and coefficients from a second file.
suppressMessages(library(glmnet))
args <- commandArgs(trailingOnly = TRUE)
values <- matrix(readBin(args[1], "double", file.size(args[1]) / 8), nrow = as.integer(args[2]))
y <- values[, 1]
x <- values[, -1]
seconds <- replicate(7, system.time(glmnet(x, y, family = "poisson"))[["elapsed"]])
fit <- glmnet(x, y, family = "poisson")
writeBin(c(rbind(fit$lambda, as.matrix(coef(fit)))), args[3])
cat(min(seconds))
