# Type III tests on awkward designs, and the basis of ns. Run from the repository root.
suppressMessages({library(lmerTest); library(splines); library(jsonlite)})
d <- read.csv("tests/reference/data/faults.csv", stringsAsFactors = TRUE)
d$flag <- d$flag == "True"
d$k <- factor(paste0("k", d$g %% 3))

# The rows to leave out are written so that pandas' `query` reads them too.
cases <- list(
  c("y ~ a * flag + (1 | g)", ""),
  c("y ~ a * flag * x + (1 | g)", ""),
  c("y ~ a * x + (a | g)", ""),
  c("y ~ a + a:x + (1 | g)", ""),
  c("y ~ a:b + (1 | g)", ""),
  c("y ~ a * b + (1 | g)", "(a == 'r') & (b == 'v')"),
  c("y ~ a * flag + x + (1 | g)", "(a == 'p') & (b == 'u')"),
  c("y ~ a * k + (1 | g)", "((a == 'p') & (k == 'k0')) | ((a == 'q') & (k == 'k2'))"),
  c("y ~ a * k * x + (1 | g)", "(a == 'q') & (k == 'k1')"),
  c("y ~ a * b * k + (1 | g)", "(a == 'r') & (b == 'v') & (k == 'k2')")
)
anovas <- lapply(cases, function(case) {
  rows <- if (case[2] == "") d else d[!eval(parse(text = case[2]), d), ]
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
  table <- suppressMessages(anova(lmer(as.formula(case[1]), rows, control = control)))
  list(formula = case[1], without = case[2], terms = I(rownames(table)),
       F = I(table$`F value`), num_df = I(table$NumDF), den_df = I(table$DenDF))
})

new <- c(-3, 0.5, 4, 9, 14)
calls <- c("ns(x, df = 4)", "ns(x, 1)", "ns(x, knots = c(2, 6), Boundary.knots = c(1, 9))",
           "ns(x, df = 4, intercept = TRUE)", "bs(x, 5)",
           "bs(x, knots = 5, intercept = TRUE, Boundary.knots = c(0, 10))", "poly(x, 3)")
bases <- lapply(calls, function(call) {
  basis <- eval(parse(text = call), d)
  list(call = call, head = unname(basis[1:4, , drop = FALSE]), new = new,
       predicted = unname(suppressWarnings(predict(basis, new))[, , drop = FALSE]))
})
writeLines(toJSON(list(anova = anovas, bases = bases), digits = 10, auto_unbox = TRUE),
           "tests/reference/spans.json")
