# Times a fit and its standard errors. grouped_speed.py calls this with a package, a call on the
# frame d, a file with that frame's columns as doubles, the number of repeats, and their names.
args <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(args[1], character.only = TRUE))
columns <- args[-(1:4)]
values <- readBin(args[3], "double", file.size(args[3]) / 8)
d <- setNames(as.data.frame(matrix(values, ncol = length(columns))), columns)
for (name in intersect(columns, c("g", "h", "k"))) d[[name]] <- as.integer(d[[name]])
seconds <- Inf
for (i in seq_len(as.integer(args[4]))) {
  began <- Sys.time()
  fit <- eval(parse(text = args[2]))
  invisible(vcov(fit))
  seconds <- min(seconds, as.numeric(Sys.time() - began, units = "secs"))
}
cat(sprintf("%.17g", c(seconds, as.numeric(logLik(fit)))))
