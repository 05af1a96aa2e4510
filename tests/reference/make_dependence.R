# Fits by nlme with spatial and ARMA noise, and by metafor with a phylogeny. Run from the repository root.
library(nlme)
library(metafor)
keep <- function(table, name, ...) write.csv(table, gzfile(sprintf("tests/reference/data/%s.csv.gz", name)), ...)
read <- function(name) {
  path <- sprintf("tests/reference/data/%s.csv.gz", name)
  read.csv(if (file.exists(path)) path else sprintf("datasets/%s.csv", name), stringsAsFactors = TRUE)
}
data(meuse, package = "sp")
keep(transform(meuse[c("x", "y", "zinc", "dist")], log_zinc = log(zinc)), "meuse", row.names = FALSE)
keep(data.frame(level = as.vector(LakeHuron), year = 1875:1972), "lakehuron", row.names = FALSE)
keep(transform(Ovary, step = ave(Time, Mare, FUN = seq_along), s = sin(2 * pi * Time), c = cos(2 * pi * Time)),
     "ovary_steps", row.names = FALSE)

cases <- list()
case <- function(name, data, formula, options, call) {
  table <- read(data)
  for (method in c("REML", "ML")) {
    whole <- sub(")$", sprintf(", method = '%s')", method), call)
    fit <- eval(parse(text = whole))
    cases[[length(cases) + 1]] <<- list(
      name = paste(name, method), data = data, formula = formula, options = options, call = whole,
      reml = method == "REML", llf = as.numeric(logLik(fit)),
      params = I(unname(if (inherits(fit, "gls")) coef(fit) else fixef(fit))),
      correlations = I(unname(coef(fit$modelStruct$corStruct, FALSE)))
    )
  }
}
spatial <- function(kind, axes, nugget) list(correlation = kind, coordinates = I(axes), nugget = nugget)
arma <- function(time, p, q) list(correlation = "arma", time = time, order = c(p, q))
plots <- c("latitude", "longitude")
for (nugget in c(FALSE, TRUE)) for (kind in c("exponential", "gaussian")) {
  label <- paste0(kind, if (nugget) " with a nugget")
  structure <- function(start, form) sprintf(
    "%s(c(%s), %s, nugget = %s)", if (kind == "gaussian") "corGaus" else "corExp",
    paste(c(start, if (nugget) 0.2), collapse = ", "), form, nugget)
  case(paste("Wheat2,", label), "wheat2", "yield ~ variety", spatial(kind, plots, nugget),
       sprintf("gls(yield ~ variety, table, %s)", structure(if (nugget) 10 else 1.5, "~ latitude + longitude")))
  case(paste("meuse,", label), "meuse", "log_zinc ~ dist", spatial(kind, c("x", "y"), nugget),
       sprintf("gls(log_zinc ~ dist, table, %s)", structure(100, "~ x + y")))
  case(paste("BodyWeight,", label), "bodyweight", "weight ~ Time + (Time | Rat)", spatial(kind, "Time", nugget),
       sprintf("lme(weight ~ Time, table, ~ Time | Rat, %s)", structure(if (nugget) 8 else 2, "~ Time | Rat")))
}
for (order in list(c(1, 1), c(0, 2), c(2, 0), c(2, 1))) {
  label <- sprintf("ARMA(%d, %d)", order[1], order[2])
  structure <- function(form) sprintf("corARMA(form = %s, p = %d, q = %d)", form, order[1], order[2])
  case(paste("Ovary,", label), "ovary_steps", "follicles ~ s + c + (s || Mare)", arma("step", order[1], order[2]),
       sprintf("lme(follicles ~ s + c, table, list(Mare = pdDiag(~s)), %s)", structure("~ step | Mare")))
  case(paste("Lake Huron,", label), "lakehuron", "level ~ year", arma("year", order[1], order[2]),
       sprintf("gls(level ~ year, table, %s)", structure("~ year")))
}
case("Milk, ARMA(1, 1) with gaps", "milk", "protein ~ Diet + Time + (1 | Cow)", arma("Time", 1, 1),
     "lme(protein ~ Diet + Time, table, ~ 1 | Cow, corARMA(form = ~ Time | Cow, p = 1, q = 1))")

lim <- transform(read("offspring"), phylogeny = species, effect = seq_along(yi))
tree <- as.matrix(read.csv("datasets/offspring_tree.csv", row.names = 1, check.names = FALSE))
related <- lapply(c("REML", "ML"), function(method) {
  fit <- rma.mv(yi, vi, mods = ~environment, random = list(~ 1 | article, ~ 1 | effect, ~ 1 | species, ~ 1 | phylogeny),
                R = list(phylogeny = tree), data = lim, method = method, control = list(REMLf = FALSE, rel.tol = 1e-10))
  list(reml = method == "REML", llf = as.numeric(logLik(fit)), params = I(c(coef(fit), use.names = FALSE)),
       bse = I(fit$se), variances = I(fit$sigma2), effects = as.list(setNames(
         ranef(fit)$phylogeny$intrcpt, rownames(ranef(fit)$phylogeny))[1:5]))
})
jsonlite::write_json(list(nlme = cases, metafor = related), "tests/reference/dependence.json",
                     auto_unbox = TRUE, digits = 12)
