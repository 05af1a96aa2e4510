# Runs one request on an R peer: Rscript worker.R REQUEST.json ANSWER.json

suppressPackageStartupMessages(library(lmerTest))

# Lets a formula written for formulaic name a numeric column as a factor.
C <- function(x) factor(x)

WARM_UPS <- list(
  metafor = "rma.mv(1:4, rep(1, 4), random = ~ 1 | g, data = data.frame(g = c(1, 1, 2, 2)))",
  ordinal = "clmm(rating ~ temp + (1 | judge), wine)",
  nlme = "lme(distance ~ age, nlme::Orthodont, ~ 1 | Subject)",
  glmmTMB = "if (!exists('warm')) warm <<- glmmTMB(size ~ (1 | herd), lme4::cbpp, poisson)"
)

read_table <- function(entry) {
  table <- read.csv(entry$path, na.strings = "", check.names = FALSE, encoding = "UTF-8")
  for (name in names(table)) {
    levels <- unlist(entry$levels[[name]])
    if (is.null(levels) && is.character(table[[name]])) {
      # A radix sort orders by code point, as Python does.
      levels <- sort(unique(table[[name]]), method = "radix")
    }
    if (!is.null(levels)) table[[name]] <- factor(table[[name]], levels)
  }
  table
}

timed <- function(work, repeats) {
  seconds <- numeric(repeats)
  for (i in seq_len(repeats)) {
    gc()
    start <- Sys.time()
    result <- suppressWarnings(suppressMessages(work()))
    seconds[i] <- as.numeric(Sys.time() - start, units = "secs")
  }
  list(seconds = I(seconds), result = result)
}

# formulaic's names for the coefficients of a model with an intercept.
coefficient_names <- function(model) {
  renamed <- c("(Intercept)" = "Intercept")
  factors <- Filter(is.factor, model.frame(model, fixed.only = TRUE))
  for (name in names(factors)) {
    labels <- levels(factors[[name]])
    renamed[paste0(name, labels)] <- sprintf("%s[T.%s]", name, labels)
  }
  vapply(strsplit(names(fixef(model)), ":", fixed = TRUE), function(parts) {
    paste(ifelse(parts %in% names(renamed), renamed[parts], parts), collapse = ":")
  }, "")
}

term_names <- function(right_side) {
  found <- terms(as.formula(call("~", right_side)))
  c(if (attr(found, "intercept")) "Intercept", attr(found, "term.labels"))
}

fit_task <- function(table, repeats, settings) {
  lme4::lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy)
  run <- timed(function() lme4::lmer(as.formula(settings$formula), table, settings$reml), repeats)
  model <- run$result
  status <- model@optinfo$conv
  list(
    seconds = run$seconds,
    llf = as.numeric(logLik(model)),
    params = setNames(as.list(fixef(model)), coefficient_names(model)),
    converged = status$opt == 0 && !any(status$lme4$code < 0)
  )
}

step_task <- function(table, repeats, settings) {
  step(lmer(Reaction ~ Days + (Days | Subject), lme4::sleepstudy))
  # step() refits by evaluating the model's call again, in frames that do not see this one.
  assign("step_table", table, globalenv())
  maximal <- call("lmer", as.formula(settings$formula, globalenv()), quote(step_table))
  run <- timed(function() {
    get_model(step(
      eval(maximal), alpha.random = settings$alpha_random, alpha.fixed = settings$alpha_fixed
    ))
  }, repeats)
  kept <- formula(run$result)
  random <- setNames(list(), character())
  for (bar in findbars(kept)) {
    group <- deparse1(bar[[3]])
    random[[group]] <- I(union(random[[group]], term_names(bar[[2]])))
  }
  list(
    seconds = run$seconds, fixed = I(term_names(nobars(kept)[[3]])), random = random,
    formula = deparse1(kept)
  )
}

call_task <- function(table, repeats, settings) {
  suppressPackageStartupMessages(library(settings$package, character.only = TRUE))
  eval(str2lang(WARM_UPS[[settings$package]]))
  work <- function() tryCatch(eval(str2lang(settings$call), list(table = table)), error = identity)
  run <- timed(work, repeats)
  failed <- inherits(run$result, "error")
  llf <- if (failed) NA else as.numeric(logLik(run$result))
  # glmmTMB gives no log-likelihood where its Hessian is not positive definite.
  if (!failed && is.na(llf)) llf <- -run$result$fit$objective
  list(seconds = run$seconds, llf = if (is.finite(llf)) llf else -1e300)
}

paths <- commandArgs(trailingOnly = TRUE)
request <- jsonlite::read_json(paths[1])
task <- switch(request$task, fit = fit_task, step = step_task, call = call_task)
answers <- lapply(request$tables, function(entry) {
  table <- read_table(entry)
  task(table, request$repeats, request$settings)
})
jsonlite::write_json(answers, paths[2], auto_unbox = TRUE, digits = NA)
