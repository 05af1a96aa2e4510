# Writes data/*.csv.gz and reference.json; README.md describes both.
# From the repository root: Rscript tests/reference/make_reference.R

suppressPackageStartupMessages({
  library(lmerTest)
  library(metafor)
})

HERE <- file.path("tests", "reference")
SHOWN_LEVELS <- 3
SHOWN_ROWS <- 5

# ---- Data ----

packaged <- function(name, package, columns = TRUE) {
  found <- new.env()
  data(list = name, package = package, envir = found)
  as.data.frame(found[[name]])[columns]
}

# Means by cell, with the cell size n as their precision weight.
cell_means <- function(table, values, by) {
  means <- aggregate(table[values], table[by], mean)
  means$n <- aggregate(table[values[1]], table[by], length)[[values[1]]]
  means
}

export_data <- function() {
  chem97 <- packaged("Chem97", "mlmRev", c("lea", "school", "score", "gender", "age", "gcsecnt"))
  scotssec <- packaged("ScotsSec", "mlmRev", c("attain", "verbal", "sex", "primary", "second"))
  wide <- packaged("dat.ishak2007", "metadat")
  ishak <- do.call(rbind, lapply(1:4, function(time) {
    data.frame(
      study = seq_len(nrow(wide)), time = time,
      yi = wide[[sprintf("y%di", time)]], vi = wide[[sprintf("v%di", time)]]
    )
  }))
  tables <- list(
    berkey = packaged("dat.berkey1998", "metadat", c("trial", "outcome", "yi", "v1i", "v2i")),
    carrots = packaged(
      "carrots", "lmerTest", c("Preference", "Sweetness", "Bitter", "Crisp", "Consumer", "Product")
    ),
    chem97 = chem97,
    chem97_schools = cell_means(chem97, c("score", "gcsecnt"), c("school", "lea")),
    dyestuff = packaged("Dyestuff", "lme4"),
    dyestuff2 = packaged("Dyestuff2", "lme4"),
    early = packaged("Early", "mlmRev"),
    egsingle = packaged("egsingle", "mlmRev", c("schoolid", "childid", "year", "math")),
    gcsemv = packaged("Gcsemv", "mlmRev", c("school", "gender", "written", "course")),
    insteval = packaged("InstEval", "lme4", c("s", "d", "service", "y")),
    ishak = na.omit(ishak[order(ishak$study), ]),
    oxboys = transform(packaged("Oxboys", "mlmRev", c("Subject", "age", "height")), age2 = age^2),
    scotssec = scotssec,
    scotssec_cells = cell_means(scotssec, c("attain", "verbal"), c("primary", "second")),
    tvbo = packaged("TVbo", "lmerTest", c("Assessor", "TVset", "Picture", "Sharpness"))
  )
  for (name in names(tables)) {
    path <- gzfile(file.path(HERE, "data", paste0(name, ".csv.gz")), compression = 9)
    write.csv(tables[[name]], path, row.names = FALSE, na = "", quote = FALSE)
  }
}

# Models are fitted to the files, so that R and Python see the same digits and column types.
read_data <- function(name) {
  path <- file.path("datasets", paste0(name, ".csv"))
  if (!file.exists(path)) path <- file.path(HERE, "data", paste0(name, ".csv.gz"))
  table <- read.csv(path, na.strings = "")
  text <- vapply(table, is.character, NA)
  # A radix sort orders by code point, as Python does.
  table[text] <- lapply(table[text], function(x) factor(x, sort(unique(x), method = "radix")))
  table
}

# ---- formulaic's names ----

C <- function(x) factor(x)

# A factor's column is x[T.level] under treatment coding and x[level] under full coding.
formulaic_names <- function(columns, frame) {
  columns <- sub('^dummy\\((\\w+), "(.*)"\\)$', "\\1\\2", columns)
  parts <- strsplit(sub("(Intercept)", "Intercept", columns, fixed = TRUE), ":", fixed = TRUE)
  renamed <- character()
  for (name in names(Filter(is.factor, frame))) {
    labels <- levels(frame[[name]])
    pattern <- if (paste0(name, labels[1]) %in% unlist(parts)) "%s[%s]" else "%s[T.%s]"
    renamed[paste0(name, labels)] <- sprintf(pattern, name, labels)
  }
  vapply(parts, function(part) {
    paste(ifelse(part %in% names(renamed), renamed[part], part), collapse = ":")
  }, "")
}

keyed <- function(values, keys) setNames(as.list(unname(values)), keys)
no_options <- setNames(list(), character())

# ---- lme4 and lmerTest ----

# A second optimiser restarts from the first one's answer, and the best fit is kept. lme4 can stick
# at a boundary that is not the optimum, so a singular fit is also restarted from the interior.
tight_lmer <- function(formula, table, reml, weights) {
  run <- function(optimizer, settings, start = NULL) {
    control <- lmerControl(
      optimizer, optCtrl = settings, calc.derivs = FALSE, check.conv.singular = "ignore"
    )
    do.call(lme4::lmer, list(formula, table, reml, control, start, weights = weights))
  }
  first <- run("nloptwrap", list(xtol_rel = 1e-10, xtol_abs = 1e-10, ftol_abs = 1e-12))
  starts <- list(getME(first, "theta"))
  if (isSingular(first)) starts <- c(starts, lapply(c(0.03, 0.3), \(step) abs(starts[[1]]) + step))
  settings <- list(rhobeg = 0.02, rhoend = 1e-10, maxfun = 1e5)
  fits <- c(list(first), lapply(starts, function(start) run("bobyqa", settings, start)))
  llf <- vapply(fits, function(fit) as.numeric(logLik(fit)), 0)
  if (diff(range(llf)) > 1e-6) message("  log-likelihoods differ: ", toString(llf))
  as_lmerModLmerTest(fits[[which.max(llf)]])
}

anova_rows <- function(fit, type) {
  table <- anova(fit, type = type)
  rows <- lapply(seq_len(nrow(table)), function(i) {
    list(F = table$`F value`[i], num_df = table$NumDF[i], den_df = table$DenDF[i],
         p = table$`Pr(>F)`[i])
  })
  setNames(rows, as.character(rownames(table)))
}

# lme4 splits `||` into one term for each column and reports conditional covariances term by
# term. Here a factor's terms are joined, with Var(b | y) = sigma^2 Lambda (L L')^-1 Lambda'.
factor_blocks <- function(fit, formula) {
  columns <- getME(fit, "cnms")
  starts <- getME(fit, "Gp")
  modes <- as.numeric(getME(fit, "b"))
  blocks <- list()
  for (name in unique(vapply(findbars(formula), function(bar) deparse1(bar[[3]]), ""))) {
    terms <- which(names(columns) == name)
    positions <- lapply(seq_len(SHOWN_LEVELS), function(level) {
      unlist(lapply(terms, function(k) {
        starts[k] + (level - 1) * length(columns[[k]]) + seq_along(columns[[k]])
      }))
    })
    conditional <- lapply(positions, function(at) {
      root <- as.matrix(getME(fit, "Lambdat")[, at, drop = FALSE])
      sigma(fit)^2 * crossprod(root, as.matrix(solve(getME(fit, "L"), root, system = "A")))
    })
    if (length(terms) == 1) {
      own <- attr(ranef(fit, condVar = TRUE, whichel = name)[[name]], "postVar")[, , 1]
      stopifnot(isTRUE(all.equal(c(own), c(conditional[[1]]), tolerance = 1e-6)))
    }
    blocks$varcorr[[name]] <- list(
      names = I(formulaic_names(unlist(columns[terms], use.names = FALSE), model.frame(fit))),
      cov = unname(as.matrix(bdiag(lapply(VarCorr(fit)[terms], function(v) v[, , drop = FALSE]))))
    )
    blocks$ranef[[name]] <- list(
      levels = head(levels(getME(fit, "flist")[[name]]), SHOWN_LEVELS),
      values = do.call(rbind, lapply(positions, function(at) modes[at])),
      cov = lapply(conditional, unname)
    )
  }
  blocks
}

profile_intervals <- function(fit) {
  stopifnot(!isREML(fit))
  # This warns of unused control arguments, which does not affect the bounds.
  curves <- profile(
    as(fit, "lmerMod"), which = "theta_", signames = FALSE, delta = 0.1, optimizer = "bobyqa"
  )
  bounds <- confint(curves, level = 0.95)
  stopifnot(all(is.finite(bounds)))
  labels <- gsub("(Intercept)", "Intercept", rownames(bounds), fixed = TRUE)
  lapply(seq_along(labels), function(i) {
    part <- regmatches(labels[i], regexec("^(sd|cor)_(.*)\\|(.*)$", labels[i]))[[1]]
    what <- if (length(part)) {
      list(kind = part[2], factor = part[4], names = I(rev(strsplit(part[3], ".", TRUE)[[1]])))
    } else {
      list(kind = "sigma", factor = NA, names = I(character()))
    }
    c(what, lower = bounds[i, 1], upper = bounds[i, 2])
  })
}

# Nakagawa and Schielzeth's R2, with Johnson's mean random-effect variance for random slopes.
r_squared <- function(fit) {
  fixed <- var(as.numeric(getME(fit, "X") %*% fixef(fit)))
  random <- sigma(fit)^2 * sum((getME(fit, "Lambdat") %*% getME(fit, "Zt"))^2) / nobs(fit)
  total <- fixed + random + sigma(fit)^2
  list(marginal = fixed / total, conditional = (fixed + random) / total)
}

# `bars` respells the random part where lme4 would name or expand it differently.
lmer_case <- function(name, data, formula, reml = TRUE, weights = NULL, bars = NULL,
                      profile = FALSE) {
  message(name)
  table <- read_data(data)
  spelled <- as.formula(formula, globalenv())
  if (!is.null(bars)) {
    spelled <- as.formula(paste(deparse1(nobars(spelled)), "+", bars), globalenv())
  }
  fit <- tight_lmer(spelled, table, reml, if (!is.null(weights)) table[[weights]])
  estimates <- coef(summary(fit))
  keys <- formulaic_names(rownames(estimates), model.frame(fit))
  case <- c(
    list(
      name = name, source = "lme4", data = data, formula = formula,
      options = if (is.null(weights)) no_options else list(weights = weights),
      reml = reml, nobs = nobs(fit), llf = as.numeric(logLik(fit)),
      params = keyed(estimates[, "Estimate"], keys), bse = keyed(estimates[, "Std. Error"], keys),
      df = keyed(estimates[, "df"], keys), scale = sigma(fit)^2, singular = isSingular(fit),
      anova3 = anova_rows(fit, 3), anova2 = anova_rows(fit, 2),
      fitted = unname(head(fitted(fit), SHOWN_ROWS)),
      fitted_rows = head(as.integer(rownames(model.frame(fit))), SHOWN_ROWS) - 1L
    ),
    factor_blocks(fit, spelled)
  )
  if (is.null(weights)) case$r2 <- r_squared(fit)
  if (profile) case$profile <- profile_intervals(fit)
  case
}

# ---- metafor ----

# metafor's standard errors of random effects include the uncertainty of beta and lme4's do not,
# so the conditional moments come from the dense formulas at metafor's estimates. The same
# matrices must reproduce metafor's log-likelihood, which checks `covariances` and the convention.
dense_blocks <- function(fit, table, V, slopes, covariances) {
  Z <- model.matrix(slopes, table)
  groups <- lapply(strsplit(names(covariances), ":"), function(columns) {
    interaction(table[columns], sep = ":", lex.order = TRUE, drop = TRUE)
  })
  shares <- Map(function(g, G) outer(g, g, "==") * (Z %*% G %*% t(Z)), groups, covariances)
  total <- V + Reduce(`+`, shares)
  precision <- solve(total)
  residual <- table$yi - as.numeric(fit$X %*% fit$beta)
  log_det <- function(m) as.numeric(determinant(m)$modulus)
  deviance <- nrow(table) * log(2 * pi) + log_det(total) + sum(residual * precision %*% residual)
  if (fit$method == "REML") {
    deviance <- deviance + log_det(t(fit$X) %*% precision %*% fit$X) - ncol(fit$X) * log(2 * pi)
  }
  stopifnot(abs(deviance / 2 + as.numeric(logLik(fit))) < 1e-8)
  ranef <- Map(function(G, g) {
    shown <- head(levels(g), SHOWN_LEVELS)
    cross <- lapply(shown, function(level) unname(G %*% t(Z * (g == level))))
    list(
      levels = shown,
      values = do.call(rbind, lapply(cross, function(m) c(m %*% precision %*% residual))),
      cov = lapply(cross, function(m) unname(G - m %*% precision %*% t(m)))
    )
  }, covariances, groups)
  keys <- I(formulaic_names(colnames(Z), table))
  list(
    fitted = head(table$yi - as.numeric(V %*% precision %*% residual), SHOWN_ROWS),
    fitted_rows = head(as.integer(rownames(table)), SHOWN_ROWS) - 1L,
    varcorr = lapply(covariances, function(G) list(names = keys, cov = unname(G))),
    ranef = ranef
  )
}

# Without interactions, the tests of types II and III are both the Wald test of a term's columns.
wald_rows <- function(fit, fixed, table) {
  labels <- attr(terms(fixed), "term.labels")
  stopifnot(!any(grepl(":", labels)))
  assign <- attr(model.matrix(fixed, table), "assign")
  setNames(lapply(seq_along(labels), function(k) {
    test <- anova(fit, btt = which(assign == k))
    list(F = test$QM / sum(assign == k), num_df = sum(assign == k), den_df = NA, p = test$QMp)
  }), labels)
}

# Without `random`, every row has its own intercept and rma.uni, which can reach 0, does the fit.
metafor_case <- function(name, data, formula, factors, reml = TRUE, random = NULL, struct = NULL,
                         slopes = ~1, block_columns = NULL) {
  message(name)
  fixed <- nobars(as.formula(formula, globalenv()))
  table <- read_data(data)
  table <- table[complete.cases(table[all.vars(fixed)]), ]
  if (is.null(block_columns)) {
    V <- diag(table$vi)
    options <- list(obs_var = "vi")
  } else {
    blocks <- lapply(split(table[block_columns], table[[factors]]), \(b) unname(as.matrix(b)))
    V <- as.matrix(bdiag(blocks))
    options <- list(obs_cov = blocks)
  }
  method <- if (reml) "REML" else "ML"
  if (is.null(random)) {
    control <- list(REMLf = FALSE, threshold = 1e-13, maxiter = 1e4, stepadj = 0.5)
    fit <- rma.uni(fixed, vi = diag(V), data = table, method = method, control = control)
    covariances <- list(matrix(fit$tau2))
  } else {
    control <- list(REMLf = FALSE, optimizer = "bobyqa", rhobeg = 0.1, rhoend = 1e-10, maxfun = 1e5)
    arguments <- list(fixed, V, random = random, data = table, method = method, control = control)
    fit <- do.call(rma.mv, c(arguments, struct = struct))
    covariances <- if (fit$withG) list(unclass(fit$G)) else lapply(fit$sigma2, matrix)
  }
  names(covariances) <- factors
  keys <- formulaic_names(colnames(model.matrix(fixed, table)), model.frame(fixed, table))
  smallest <- min(unlist(lapply(covariances, function(G) eigen(G)$values)))
  tests <- wald_rows(fit, fixed, table)
  c(
    list(
      name = name, source = "metafor", data = data, formula = formula, options = options,
      reml = reml, nobs = fit$k, llf = as.numeric(logLik(fit)),
      params = keyed(c(fit$beta), keys), bse = keyed(fit$se, keys),
      df = keyed(rep(NA, length(keys)), keys), scale = 1,
      singular = smallest < 1e-8 * mean(diag(V)), anova3 = tests, anova2 = tests
    ),
    dense_blocks(fit, table, V, slopes, covariances)
  )
}

# ---- The models ----

export_data()

sleep <- "Reaction ~ Days + (Days | Subject)"
chem <- "score ~ gcsecnt + gender + age + (gcsecnt | school)"
penicillin <- "diameter ~ 1 + (1 | plate) + (1 | sample)"
pastes <- "strength ~ 1 + (1 | batch/cask)"
pastes_bars <- "(1 | batch) + (1 | batch:cask)"
schools <- "score ~ gcsecnt + (gcsecnt | lea)"
berkey <- "yi ~ 0 + outcome + (0 + outcome | trial)"

one_factor <- list(
  lmer_case("sleepstudy_reml", "sleepstudy", sleep),
  lmer_case("sleepstudy_ml", "sleepstudy", sleep, reml = FALSE, profile = TRUE),
  lmer_case("sleepstudy_intercept_ml", "sleepstudy", "Reaction ~ Days + (1 | Subject)",
            reml = FALSE, profile = TRUE),
  lmer_case("sleepstudy_diagonal", "sleepstudy", "Reaction ~ Days + (Days || Subject)"),
  lmer_case("sleepstudy_slope_only", "sleepstudy", "Reaction ~ Days + (0 + Days | Subject)"),
  lmer_case("dyestuff_ml", "dyestuff", "Yield ~ 1 + (1 | Batch)", reml = FALSE, profile = TRUE),
  lmer_case("dyestuff2_zero_variance", "dyestuff2", "Yield ~ 1 + (1 | Batch)"),
  lmer_case("dyestuff2_zero_variance_ml", "dyestuff2", "Yield ~ 1 + (1 | Batch)",
            reml = FALSE, profile = TRUE),
  lmer_case("early_unit_correlation", "early", "cog ~ age * trt + (age | id)"),
  lmer_case("early_unit_correlation_ml", "early", "cog ~ age * trt + (age | id)", reml = FALSE),
  lmer_case("oxboys_quadratic", "oxboys", "height ~ age + age2 + (age + age2 | Subject)"),
  lmer_case("exam_slope", "exam", "normexam ~ standLRT + sex + schgend + (standLRT | school)"),
  lmer_case("exam_unbalanced_cells", "exam", "normexam ~ intake * sex + vr + (1 | school)"),
  lmer_case("exam_three_way_ml", "exam",
            "normexam ~ standLRT * intake * sex + (standLRT | school)", reml = FALSE),
  lmer_case("exam_factor_slope", "exam", "normexam ~ standLRT + intake + (intake | school)"),
  lmer_case("exam_factor_diagonal", "exam", "normexam ~ standLRT + intake + (intake || school)",
            bars = paste('(1 | school) + (0 + dummy(intake, "mid 50%") | school) +',
                         '(0 + dummy(intake, "top 25%") | school)')),
  lmer_case("gcsemv_missing", "gcsemv", "written ~ course + gender + (gender | school)"),
  lmer_case("carrots_missing_diagonal_ml", "carrots",
            "Preference ~ Sweetness + Crisp + (Sweetness + Crisp || Consumer)", reml = FALSE),
  lmer_case("chem97_slope", "chem97", chem),
  lmer_case("chem97_slope_ml", "chem97", chem, reml = FALSE),
  lmer_case("chem97_weighted", "chem97_schools", schools, weights = "n"),
  lmer_case("chem97_weighted_ml", "chem97_schools", schools, reml = FALSE, weights = "n"),
  lmer_case("cake_split_plot", "cake", "angle ~ recipe * C(temperature) + (1 | recipe:replicate)")
)

known_variances <- list(
  metafor_case("bcg_reml", "bcg", "yi ~ 1 + (1 | trial)", "trial"),
  metafor_case("bcg_ml", "bcg", "yi ~ 1 + (1 | trial)", "trial", reml = FALSE),
  metafor_case("bcg_moderators", "bcg", "yi ~ ablat + year + alloc + (1 | trial)", "trial"),
  metafor_case("writing_missing_ml", "writing",
               "yi ~ C(grade) + length + feedback + meta + (1 | id)", "id", reml = FALSE),
  metafor_case("konstantopoulos_slope", "konstantopoulos", "yi ~ school + (school | district)",
               "district", random = ~ school | district, struct = "GEN", slopes = ~school),
  metafor_case("ishak_singular_slope", "ishak", "yi ~ time + (time | study)", "study",
               random = ~ time | study, struct = "GEN", slopes = ~time),
  metafor_case("ishak_diagonal_ml", "ishak", "yi ~ time + (time || study)", "study", reml = FALSE,
               random = ~ time | study, struct = "GDIAG", slopes = ~time),
  metafor_case("berkey_block", "berkey", berkey, "trial", random = ~ outcome | trial,
               struct = "UN", slopes = ~ 0 + outcome, block_columns = c("v1i", "v2i")),
  metafor_case("berkey_block_ml", "berkey", berkey, "trial", reml = FALSE,
               random = ~ outcome | trial, struct = "UN", slopes = ~ 0 + outcome,
               block_columns = c("v1i", "v2i")),
  metafor_case("konstantopoulos_three_level", "konstantopoulos", "yi ~ 1 + (1 | district/school)",
               c("district", "district:school"), random = ~ 1 | district / school),
  metafor_case("konstantopoulos_three_level_ml", "konstantopoulos",
               "yi ~ year + (1 | district/school)", c("district", "district:school"),
               reml = FALSE, random = ~ 1 | district / school)
)

several_factors <- list(
  lmer_case("penicillin", "penicillin", penicillin),
  lmer_case("penicillin_ml", "penicillin", penicillin, reml = FALSE, profile = TRUE),
  lmer_case("pastes", "pastes", pastes, bars = pastes_bars),
  lmer_case("pastes_ml", "pastes", pastes, reml = FALSE, bars = pastes_bars, profile = TRUE),
  lmer_case("cake_nested", "cake", "angle ~ recipe * C(temperature) + (1 | replicate/recipe)",
            bars = "(1 | replicate) + (1 | replicate:recipe)"),
  lmer_case("chem97_nested", "chem97", "score ~ gcsecnt + gender + age + (1 | lea/school)",
            bars = "(1 | lea) + (1 | lea:school)"),
  lmer_case("tvbo_three_deep", "tvbo", "Sharpness ~ TVset + (1 | Assessor/TVset/Picture)",
            bars = "(1 | Assessor) + (1 | Assessor:TVset) + (1 | Assessor:TVset:Picture)"),
  lmer_case("egsingle_nested_slopes", "egsingle", "math ~ year + (year | schoolid/childid)",
            bars = "(year | schoolid) + (year | schoolid:childid)"),
  lmer_case("carrots_crossed_slopes", "carrots",
            "Sweetness ~ Bitter + (Bitter | Consumer) + (Bitter | Product)"),
  lmer_case("carrots_crossed_singular", "carrots",
            "Preference ~ Sweetness + Crisp + (Sweetness | Consumer) + (Sweetness | Product)"),
  lmer_case("scotssec_crossed_slopes_ml", "scotssec",
            "attain ~ sex + (sex | primary) + (sex | second)", reml = FALSE),
  lmer_case("scotssec_crossed_singular_ml", "scotssec",
            "attain ~ verbal * sex + (verbal | primary) + (sex | second)", reml = FALSE),
  lmer_case("scotssec_weighted", "scotssec_cells",
            "attain ~ 1 + (1 | primary) + (1 | second)", weights = "n"),
  lmer_case("scotssec_weighted_singular", "scotssec_cells",
            "attain ~ verbal + (1 | primary) + (1 | second)", weights = "n"),
  lmer_case("insteval", "insteval", "y ~ service + (1 | s) + (1 | d)")
)

lines <- vapply(c(one_factor, known_variances, several_factors), function(case) {
  as.character(jsonlite::toJSON(case, auto_unbox = TRUE, digits = NA, na = "null"))
}, "")
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), file.path(HERE, "reference.json"))
