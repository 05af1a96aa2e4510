# Fits by nlme with correlated noise and unequal variances. Run from the repository root.
library(nlme)
tight <- list(tolerance = 1e-10, msTol = 1e-12, maxIter = 500, msMaxIter = 500, returnObject = TRUE)
read <- function(name) {
  path <- sprintf("tests/reference/data/%s.csv.gz", name)
  read.csv(if (file.exists(path)) path else sprintf("datasets/%s.csv", name), stringsAsFactors = TRUE)
}
cases <- list()
case <- function(name, data, formula, options, fixed, random = NULL, ..., prepare = identity) {
  table <- prepare(read(data))
  # gls matches normalised residuals to rows only if the subjects' levels are in the rows' order.
  if (data == "orthodont") table$Subject <- factor(table$Subject, unique(table$Subject))
  for (method in c("REML", "ML")) {
    fit <- if (is.null(random)) {
      gls(fixed, table, method = method, control = do.call(glsControl, tight), ...)
    } else {
      lme(fixed, table, random, method = method, control = do.call(lmeControl, tight), ...)
    }
    parts <- fit$modelStruct
    cases[[length(cases) + 1]] <<- list(
      name = paste(name, method), data = data, formula = formula, options = options,
      reml = method == "REML", llf = as.numeric(logLik(fit)),
      params = I(unname(if (is.null(random)) coef(fit) else fixef(fit))),
      # gls scales an ML fit's covariance by n / (n - p); lme does so only in its summary.
      bse = I(unname(sqrt(diag(vcov(fit)) *
        if (is.null(random) && method == "ML") 1 - length(coef(fit)) / nrow(table) else 1))),
      correlations = I(if (is.null(parts$corStruct)) numeric() else unname(coef(parts$corStruct, FALSE))),
      whitened = I(unname(head(resid(fit, type = "normalized"), 8)))
    )
  }
}
ar1 <- function(time, ...) list(correlation = "ar1", time = time, ...)
visits <- function(table) transform(table, visit = (age - 6) / 2)

case("Ovary, continuous time", "ovary",
     "follicles ~ np.sin(2 * np.pi * Time) + np.cos(2 * np.pi * Time) + (1 | Mare)", ar1("Time"),
     follicles ~ sin(2 * pi * Time) + cos(2 * pi * Time), ~ 1 | Mare, corCAR1(0.01, ~ Time | Mare))
case("sleepstudy, a slope", "sleepstudy", "Reaction ~ Days + (Days || Subject)", ar1("Days"),
     Reaction ~ Days, list(Subject = pdDiag(~Days)), corAR1(0.2, ~ Days | Subject))
case("Milk, gaps", "milk", "protein ~ Diet + Time + (0 | Cow)", ar1("Time"),
     protein ~ Diet + Time, correlation = corCAR1(0.2, ~ Time | Cow))
case("Orthodont, negative", "orthodont", "distance ~ Sex + age + (age | Subject)", ar1("visit"),
     distance ~ Sex + age, ~ age | Subject, corAR1(-0.2, ~ visit | Subject), prepare = visits)
case("Orthodont, a variance for each sex", "orthodont", "distance ~ Sex + age + (age | Subject)",
     list(noise_formula = "~Sex"), distance ~ Sex + age, ~ age | Subject,
     weights = varIdent(form = ~ 1 | Sex))
case("Orthodont, unstructured", "orthodont", "distance ~ Sex + age",
     list(groups = "Subject", correlation = "unstructured", time = "age"), distance ~ Sex + age,
     correlation = corSymm(form = ~ visit | Subject), weights = varIdent(form = ~ 1 | age),
     prepare = visits)
case("Orthodont, unstructured with gaps", "orthodont", "distance ~ Sex + age",
     list(groups = "Subject", correlation = "unstructured", time = "age", noise_formula = "~Sex",
          thinned = TRUE),
     distance ~ Sex + age, correlation = corSymm(form = ~ visit | Subject),
     weights = varComb(varIdent(form = ~ 1 | age), varIdent(form = ~ 1 | Sex)),
     prepare = function(table) visits(table)[seq_len(nrow(table)) %% 7 != 0, ])
case("BodyWeight, a power of time", "bodyweight", "weight ~ C(Diet) + Time + (Time | Rat)",
     ar1("Time", noise_formula = "~np.log(Time)"), weight ~ Diet + Time, ~ Time | Rat,
     corCAR1(0.5, ~ Time | Rat), weights = varPower(form = ~Time),
     prepare = function(table) transform(table, Diet = factor(Diet)))
case("sleepstudy, exponential with weights", "sleepstudy", "Reaction ~ Days + (1 | Subject)",
     ar1("Days", noise_formula = "~Days", weights = "w"), Reaction ~ Days, ~ 1 | Subject,
     corAR1(0.2, ~ Days | Subject), weights = varComb(varExp(form = ~Days), varFixed(~ 1 / w)),
     prepare = function(table) transform(table, w = 1 + Days %% 3))
case("Oats, nested", "oats", "yield ~ nitro + (1 | Block/Variety)",
     ar1("step", noise_formula = "~nitro"), yield ~ nitro, ~ 1 | Block / Variety,
     corAR1(0, ~ step | Block / Variety), weights = varExp(form = ~nitro),
     prepare = function(table) transform(table, step = round(nitro * 5)))
jsonlite::write_json(cases, "tests/reference/noise.json", auto_unbox = TRUE, digits = NA)
