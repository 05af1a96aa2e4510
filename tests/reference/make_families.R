# Fits by glmmTMB, and by glmer with quadrature. Run from the repository root.
library(glmmTMB)
export <- function(name, data, columns) {
  write.csv(as.data.frame(data)[columns], gzfile(sprintf("tests/reference/data/%s.csv.gz", name)),
            row.names = FALSE, quote = FALSE)
}
export("verbagg", lme4::VerbAgg, c("r2", "Anger", "Gender", "btype", "situ", "id", "item"))
export("salamanders", Salamanders, c("count", "mined", "spp", "cover", "site"))
export("owls", Owls, c("SiblingNegotiation", "FoodTreatment", "ArrivalTime", "BroodSize", "Nest"))
read <- function(name) {
  path <- sprintf("tests/reference/data/%s.csv.gz", name)
  read.csv(if (file.exists(path)) path else sprintf("datasets/%s.csv", name), stringsAsFactors = TRUE)
}
C <- function(x) factor(x)
cases <- list()
case <- function(data, formula, family, link = "log", quadrature = 1) {
  table <- read(data)
  own <- switch(family, negative_binomial = nbinom2, gamma = Gamma, get(family))(link)
  entry <- list(data = data, formula = formula, family = family, link = link, quadrature = quadrature)
  if (quadrature == 1) {
    control <- glmmTMBControl(optCtrl = list(rel.tol = 1e-13, iter.max = 1000, eval.max = 1000))
    fit <- suppressWarnings(glmmTMB(as.formula(formula), table, own, control = control))
    found <- list(params = fixef(fit)$cond, cov = vcov(fit)$cond, llf = -fit$fit$objective)
    entry$variances <- I(unname(unlist(lapply(VarCorr(fit)$cond, diag))))
    entry$fitted <- I(unname(head(fitted(fit), 5)))
    if (family %in% c("negative_binomial", "gamma")) entry$dispersion <- sigma(fit)
  } else {
    control <- lme4::glmerControl("bobyqa", tolPwrss = 1e-13, optCtrl = list(rhoend = 1e-10))
    fit <- lme4::glmer(as.formula(formula), table, own, control, nAGQ = quadrature)
    # With quadrature glmer leaves out the saturated model's log-likelihood.
    y <- lme4::getME(fit, "y")
    n <- weights(fit)
    saturated <- if (family == "poisson") dpois(y, y, TRUE) else dbinom(round(y * n), n, y, TRUE)
    found <- list(params = lme4::fixef(fit), cov = as.matrix(vcov(fit)), llf = logLik(fit) + sum(saturated))
  }
  cases[[length(cases) + 1]] <<- c(entry, list(
    llf = as.numeric(found$llf), params = I(unname(found$params)), bse = I(unname(sqrt(diag(found$cov))))
  ))
}
herds <- "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
for (link in c("logit", "probit", "cloglog")) case("cbpp", herds, "binomial", link)
case("cbpp", "incidence ~ C(period) + offset(log(size)) + (1 | herd)", "poisson")
case("contraception", "use ~ age + livch + urban + (urban | district)", "binomial", "logit")
case("contraception", "use ~ age + urban + (age || district)", "binomial", "probit")
case("contraception", "use ~ age + urban + (urban | district)", "binomial", "cloglog")
case("verbagg", "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)", "binomial", "logit")
case("verbagg", "r2 ~ Gender + situ + (situ | id) + (Gender | item)", "binomial", "logit")
case("grouseticks", "TICKS ~ C(YEAR) + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)", "poisson")
case("grouseticks", "TICKS ~ C(YEAR) + cHEIGHT + (1 | BROOD) + (1 | LOCATION)", "negative_binomial")
case("salamanders", "count ~ mined + spp + (1 | site)", "poisson")
case("salamanders", "count ~ mined + cover + (1 | site) + (mined | spp)", "negative_binomial")
case("owls", "SiblingNegotiation ~ FoodTreatment + ArrivalTime + offset(log(BroodSize)) + (1 | Nest)",
     "negative_binomial")
case("cbpp", herds, "binomial", "logit", 9)
case("contraception", "use ~ age + livch + urban + (1 | district)", "binomial", "logit", 5)
case("salamanders", "count ~ mined + cover + (1 | site)", "poisson", "log", 11)
case("sleepstudy", "Reaction ~ Days + (Days | Subject)", "gamma")
case("cake", "angle ~ recipe + temp + (1 | replicate) + (1 | replicate:recipe)", "gamma")
case("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", "gamma")
jsonlite::write_json(cases, "tests/reference/families.json", auto_unbox = TRUE, digits = NA)
