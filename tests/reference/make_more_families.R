# Zero parts, weights, ordinal responses and priors, by glmmTMB, clmm and blme.
# Run from the repository root, after make_families.R.
library(glmmTMB)
write.csv(ordinal::soup[c("SURENESS", "PROD", "PRODID", "DAY", "SOUPTYPE", "RESP")],
          gzfile("tests/reference/data/soup.csv.gz"), row.names = FALSE, quote = FALSE)
read <- function(name) {
  path <- sprintf("tests/reference/data/%s.csv.gz", name)
  read.csv(if (file.exists(path)) path else sprintf("datasets/%s.csv", name), stringsAsFactors = TRUE)
}
C <- function(x) factor(x)
plain <- function(x) I(unname(x))
cases <- list()
keep <- function(...) cases[[length(cases) + 1]] <<- list(...)

tmb <- function(data, formula, family, theirs, zero_formula = NULL, zero = NULL, weights = NULL) {
  table <- read(data)
  table$.w <- if (is.null(weights)) 1 else table[[weights]]
  control <- glmmTMBControl(optCtrl = list(rel.tol = 1e-13, iter.max = 1000, eval.max = 1000))
  zi <- as.formula(if (is.null(zero_formula)) "~0" else zero_formula)
  fit <- suppressWarnings(
    glmmTMB(as.formula(formula), table, theirs, zi, weights = .w, control = control)
  )
  mean <- predict(fit, re.form = NA, type = "response", se.fit = TRUE)
  options <- list(family = family, zero_formula = zero_formula, zero = zero, weights = weights)
  keep(
    data = data, formula = formula, options = Filter(Negate(is.null), options),
    llf = -fit$fit$objective, params = plain(fixef(fit)$cond), bse = plain(sqrt(diag(vcov(fit)$cond))),
    variances = plain(unlist(lapply(VarCorr(fit)$cond, diag))), dispersion = sigma(fit),
    zero_params = plain(fixef(fit)$zi),
    zero_bse = plain(if (is.null(zero_formula)) numeric() else sqrt(diag(vcov(fit)$zi))),
    mean = plain(head(mean$fit, 5)), mean_se = plain(head(mean$se.fit, 5))
  )
}
sites <- "count ~ mined + spp + (1 | site)"
tmb("salamanders", sites, "nbinom1", nbinom1)
tmb("salamanders", sites, "poisson", poisson, "~mined")
tmb("salamanders", sites, "negative_binomial", nbinom2, "~mined + cover")
tmb("salamanders", sites, "poisson", truncated_poisson, "~mined + spp", "hurdle")
tmb("salamanders", sites, "nbinom2", truncated_nbinom2, "~mined", "hurdle")
tmb("salamanders", "count ~ mined + (1 | site) + (1 | spp)", "poisson", poisson, "~1")
calls <- "SiblingNegotiation ~ FoodTreatment + ArrivalTime + offset(log(BroodSize)) + (1 | Nest)"
tmb("owls", calls, "poisson", poisson, "~1")
tmb("owls", calls, "nbinom1", nbinom1, "~FoodTreatment")
tmb("owls", calls, "nbinom1", truncated_nbinom1, "~FoodTreatment + ArrivalTime", "hurdle")
tmb("owls", "SiblingNegotiation ~ FoodTreatment + (FoodTreatment | Nest)", "nbinom2", nbinom2, "~1")
tmb("owls", "SiblingNegotiation ~ FoodTreatment + (1 | Nest)", "nbinom2", nbinom2, weights = "BroodSize")
tmb("owls", "I(SiblingNegotiation / BroodSize) ~ FoodTreatment + (1 | Nest)", "Gamma", ziGamma("log"),
    "~FoodTreatment")
tmb("arabidopsis", "total.fruits ~ C(nutrient) + amd + (1 | popu) + (1 | popu:gen)", "nbinom2", nbinom2, "~1")
herds <- "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
tmb("cbpp", "cbind(incidence, size - incidence) ~ period + (1 | herd)", "betabinomial", betabinomial)
tmb("cbpp", herds, "binomial", binomial, "~1")
tmb("cbpp", herds, "binomial", binomial, weights = "period")
tmb("cbpp", "I(incidence / size) ~ C(period) + (1 | herd)", "binomial", binomial, weights = "size")
tmb("cbpp", "I(incidence / size) ~ period + (1 | herd)", "beta", beta_family, "~period")
tmb("wine", "I(response / 100) ~ temp + contact + (1 | judge)", "beta", beta_family)
tmb("cake", "I(angle / 90) ~ recipe + temp + (1 | replicate) + (1 | replicate:recipe)", "beta", beta_family)
tmb("sleepstudy", "Reaction ~ Days + (Days | Subject)", "student_t", t_family)
tmb("orthodont", "distance ~ age + Sex + (1 | Subject)", "student_t", t_family)
tmb("milk", "protein ~ Diet + (1 | Cow) + (1 | Time)", "student_t", t_family)

cumulative <- function(data, formula, link = "logit", quadrature = 1) {
  table <- read(data)
  response <- all.vars(as.formula(formula))[1]
  for (name in c(response, intersect(c("judge", "bottle", "RESP"), names(table)))) {
    table[[name]] <- factor(table[[name]], ordered = name == response)
  }
  # In ordinal 2022.11-16, clmm's "loglog" is the model that clm calls "cloglog".
  theirs <- if (link == "cloglog") "loglog" else link
  fit <- do.call(ordinal::clmm, list(as.formula(formula), table, link = theirs, nAGQ = quadrature))
  errors <- sqrt(diag(vcov(fit)))
  factors <- all.vars(lme4::nobars(as.formula(formula)))[-1]
  fit$link <- fit$info$link <- link
  means <- as.data.frame(emmeans::emmeans(fit, factors, mode = "mean.class", data = table))
  keep(
    data = data, formula = formula, options = list(family = "ordinal", link = link),
    quadrature = quadrature, llf = as.numeric(logLik(fit)), params = plain(fit$beta),
    bse = plain(errors[names(fit$beta)]), thresholds = plain(fit$alpha),
    threshold_bse = plain(errors[names(fit$alpha)]),
    factors = I(factors), mean_levels = plain(means$mean.class), mean_levels_se = plain(means$SE)
  )
}
for (link in c("logit", "probit", "cloglog")) cumulative("wine", "rating ~ temp + contact + (1 | judge)", link)
cumulative("wine", "rating ~ temp + contact + (1 | judge)", quadrature = 10)
cumulative("soup", "SURENESS ~ PROD + DAY + (1 | RESP) + (1 | RESP:PROD)", "probit")
cumulative("soup", "SURENESS ~ PROD + (1 | RESP) + (1 | PRODID)")
cumulative("soup", "SURENESS ~ PROD + (PROD | RESP)")
jsonlite::write_json(cases, "tests/reference/more_families.json", auto_unbox = TRUE, digits = NA)

# blme's priors have the mean 0 and cover every coefficient, so a very wide one stands for none.
cases <- list()
prior <- function(data, formula, sds, family = "gaussian", reml = FALSE) {
  cov <- diag(ifelse(is.na(sds), 1e6, sds)^2)
  arguments <- list(as.formula(formula), read(data), cov.prior = NULL)
  fit <- if (family == "gaussian") {
    control <- lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
    normal <- bquote(normal(cov = .(cov), common.scale = FALSE))
    do.call(blme::blmer, c(arguments, REML = reml, control = list(control), fixef.prior = normal))
  } else {
    control <- lme4::glmerControl("bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-10))
    normal <- bquote(normal(cov = .(cov)))
    do.call(blme::bglmer, c(arguments, family = family, control = list(control), fixef.prior = normal))
  }
  keep(
    data = data, formula = formula, family = family, reml = reml, sds = I(sds),
    params = plain(lme4::fixef(fit)), bse = plain(sqrt(diag(as.matrix(vcov(fit))))),
    variances = plain(unlist(lapply(lme4::VarCorr(fit), diag))), scale = sigma(fit)^2
  )
}
for (reml in c(FALSE, TRUE)) prior("sleepstudy", "Reaction ~ Days + (Days | Subject)", c(NA, 3), reml = reml)
prior("cake", "angle ~ recipe + (1 | replicate) + (1 | temp)", c(NA, 0.5, 1), reml = TRUE)
prior("cbpp", herds, c(NA, 0.5, 1, 2), "binomial")
prior("salamanders", "count ~ mined + cover + (1 | site)", c(1, 0.5, 0.2), "poisson")
jsonlite::write_json(cases, "tests/reference/priors.json", auto_unbox = TRUE, digits = NA, na = "null")
