# Rscript fit.R LIBRARY INPUTS.json OUT.json OPENMP_THREADS
# Times TMB from its inputs in memory to standard errors: starts, taping, ordering, nlminb and sdreport.
suppressPackageStartupMessages({
  library(Matrix)
  library(TMB)
})
arguments <- commandArgs(trailingOnly = TRUE)
dyn.load(arguments[1])
threads <- as.integer(arguments[4])
invisible(openmp(threads, autopar = threads > 1, DLL = "peer"))

decode <- function(item) {
  if (!is.list(item)) return(item)
  x <- as.numeric(item$x)
  if ("i" %in% names(item)) return(sparseMatrix(item$i, item$j, x = x, dims = item$dim, index1 = FALSE, repr = "T"))
  if (length(item$dim) == 1) x else array(x, item$dim)
}

# Coefficients and dispersion from a model without fields, as a careful user would start.
start_from_glm <- function(parameters, data, family) {
  if (family == "exact") return(parameters)
  X <- as.matrix(data$X)
  y <- data$y
  rough <- function(X, y, family) {
    suppressWarnings(glm.fit(X, y, family = family, mustart = (y + mean(y)) / 2, control = list(maxit = 5)))
  }
  if (family == "tweedie") {
    fit <- rough(X, y, quasipoisson())
    parameters$b[] <- fit$coefficients
    # At the starting power of 1.5 the mean deviance estimates the dispersion.
    mu <- fit$fitted.values
    parameters$log_dispersion <- log(mean(4 * (sqrt(y) - sqrt(mu))^2 / sqrt(mu)))
  } else {
    parameters$b[, 1] <- rough(X, as.numeric(y > 0), binomial())$coefficients
    parameters$b[, 2] <- rough(X[y > 0, , drop = FALSE], y[y > 0], quasipoisson())$coefficients
  }
  parameters
}

# What runSymbolicAnalysis does where TMB is built with METIS: keep the ordering that needs the least arithmetic.
choose_ordering <- function(objective, order) {
  hessian <- objective$env$spHess(random = TRUE)
  hessian@x[] <- 0
  diag(hessian) <- 1
  amd <- Cholesky(hessian, super = TRUE)
  metis <- Cholesky(hessian[order + 1, order + 1], perm = FALSE, super = TRUE)
  metis@perm <- as.integer(order)
  metis@type[1] <- 1L # CHOLMOD's code for an ordering that the user gave
  work <- function(factor) sum(as.numeric(factor@colcount)^2)
  best <- if (work(metis) < work(amd)) "metis" else "amd"
  objective$env$L.created.by.newton <- list(amd = amd, metis = metis)[[best]]
  best
}

inputs <- jsonlite::fromJSON(arguments[2])
data <- lapply(inputs$data, decode)
parameters <- lapply(inputs$parameters, decode)

started <- proc.time()
parameters <- start_from_glm(parameters, data, inputs$family)
# The inner problem in C++ (intern) wins where the factor is very sparse, and R's supernodal CHOLMOD wins on meshes.
intern <- data$model != "distribution"
objective <- MakeADFun(
  data, parameters, random = inputs$random, DLL = "peer", silent = TRUE,
  intern = intern, inner.control = if (intern) list(sparse = TRUE, trace = 0) else list(maxit = 1000)
)
ordering <- if (is.null(inputs$order)) "amd" else choose_ordering(objective, decode(inputs$order))
taped <- proc.time()
optimum <- nlminb(objective$par, objective$fn, objective$gr, control = list(eval.max = 2000, iter.max = 1000))
optimised <- proc.time()
report <- sdreport(objective, getReportCovariance = FALSE)
finished <- proc.time()

cpu <- function(time) time[["user.self"]] + time[["sys.self"]]
jsonlite::write_json(list(
  nll = optimum$objective,
  converged = report$pdHess,
  max_gradient = max(abs(report$gradient.fixed)),
  seconds = (finished - started)[["elapsed"]],
  cpu_seconds = list(
    fit = cpu(finished - started), taping = cpu(taped - started),
    nlminb = cpu(optimised - taped), sdreport = cpu(finished - optimised)
  ),
  evaluations = as.list(optimum$evaluations),
  ordering = ordering,
  version = as.character(packageVersion("TMB"))
), arguments[3], auto_unbox = TRUE, digits = NA)
