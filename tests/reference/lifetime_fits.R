# Writes lifetime_fits.json: survreg's and flexsurv's fits to the intervals [y, y + 1).
# Run `Rscript lifetime_fits.R > lifetime_fits.json` with the packages survival and flexsurv.
suppressMessages(library(flexsurv))

dburr <- function(x, scale, shape, theta, log = FALSE) {
  z <- (x / scale)^shape
  d <- log(shape / x * z) - (1 / theta + 1) * log1p(theta * z)
  if (log) d else exp(d)
}
pburr <- function(q, scale, shape, theta) -expm1(-log1p(theta * (q / scale)^shape) / theta)
burr <- list(
  name = "burr", pars = c("scale", "shape", "theta"), location = "scale",
  transforms = c(log, log, log), inv.transforms = c(exp, exp, exp),
  inits = function(t) c(median(t[t > 0 & is.finite(t)]), 1, 1)
)

cases <- list(
  veteran = list(veteran, veteran$time, veteran$status, "karno + trt"),
  cancer = list(lung, lung$time, lung$status - 1, "sex"),
  gbsg = list(gbsg, gbsg$rfstime, gbsg$status, "hormon + nodes"),
  kidney = list(kidney, kidney$time, kidney$status, "sex")
)
numbers <- function(x) paste0("[", paste(sprintf("%.8g", x), collapse = ", "), "]")
lines <- c()
for (name in names(cases)) {
  d <- cases[[name]][[1]]
  # A failure on day t has completed t - 1 days.
  y <- cases[[name]][[2]] - cases[[name]][[3]]
  d$lo <- ifelse(y > 0, y, NA)
  d$hi <- ifelse(cases[[name]][[3]] == 1, y + 1, NA)
  terms <- cases[[name]][[4]]
  formula <- as.formula(paste("Surv(lo, hi, type = 'interval2') ~", terms))
  add <- function(family, llf, params, bse) {
    lines <<- c(lines, sprintf(
      '{"data": "%s", "terms": "%s", "family": "%s", "llf": %.7f, "params": %s, "bse": %s}',
      name, terms, family, llf, numbers(params), numbers(bse)
    ))
  }
  for (family in c("DLogNormal", "DLogLogistic")) {
    fit <- survreg(formula, d, dist = tolower(substring(family, 2)))
    # The log-logistic's power is 1 / scale.
    log_shape <- log(fit$scale) * if (family == "DLogNormal") 1 else -1
    add(family, fit$loglik[2], c(coef(fit), log_shape), sqrt(diag(vcov(fit))))
  }
  size <- length(coef(fit)) + 2
  for (family in c("DGenGamma", "DBurr12")) {
    fit <- flexsurvreg(formula,
      data = d, dist = if (family == "DBurr12") burr else "gengamma",
      control = list(reltol = 1e-15, maxit = 5000, ndeps = rep(1e-5, size))
    )
    order <- c(1, 4:size, 2, 3)
    params <- fit$res.t[order, "est"]
    # flexsurv's own errors take steps that are too small beside a Q near 0, and lose up to 4%.
    design <- model.matrix(as.formula(paste("~", terms)), d)
    minus_llf <- function(p) {
      eta <- drop(design %*% head(p, -2))
      shapes <- c(exp(p[size - 1]), p[size])
      cdf <- function(t) {
        if (family == "DBurr12") pburr(t, exp(eta), shapes[1], exp(shapes[2]))
        else pgengamma(t, eta, shapes[1], shapes[2])
      }
      -sum(log(ifelse(is.na(d$hi), 1, cdf(y + 1)) - cdf(y)))
    }
    steps <- 2e-3 / c(apply(abs(design), 2, max), 1, 1)
    information <- optimHess(params, minus_llf, control = list(ndeps = steps))
    add(family, fit$loglik, params, sqrt(diag(solve(information))))
  }
}
cat("[\n", paste(lines, collapse = ",\n"), "\n]\n", sep = "")
