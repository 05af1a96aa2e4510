# What emmeans and car give for nested factors, indicators, weights and transformed responses.
# Run from the repository root.
suppressPackageStartupMessages({
  library(lmerTest)
  library(emmeans)
})
emm_options(lmer.df = "satterthwaite", msg.nesting = FALSE, msg.interaction = FALSE)
read <- function(name) read.csv(sprintf("tests/reference/data/%s.csv", name), stringsAsFactors = TRUE)
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-11))
fit <- function(formula, table) suppressMessages(do.call(lmer, list(as.formula(formula), table, control = tight)))
estimates <- function(found) {
  table <- as.data.frame(summary(found, infer = TRUE))
  unname(as.matrix(table[match("SE", names(table)) + c(-1, 0, 2, 3)]))
}

# An unbalanced table, in which `line` is nested in `a`, and `k` is the same with labels reused.
d <- read("faults")
d <- d[d$x > 2 + 3 * (d$a == "p" & d$b == "u") & d$w > 0.3 + (d$a == "r") * d$flag %in% "True", ]
d$s <- as.numeric(d$o > 0.4)
d$k <- factor(paste0("k", d$g %% ifelse(d$a == "p", 3, 2)))
d$line <- factor(paste0(d$a, d$k))
write.csv(d, "tests/reference/data/unbalanced.csv", row.names = FALSE)

case <- function(data, formula, factors, by = NULL, weights = "equal", scale = "link", at = list()) {
  found <- emmeans(fit(formula, read(data)), factors, by = by, weights = weights, type = scale, at = at)
  list(
    data = data, formula = formula, factors = factors, by = by, weights = weights, scale = scale,
    at = if (length(at)) at, means = estimates(found), pairs = estimates(pairs(found))
  )
}
crossed <- "y ~ a * b + s * b + x + (1 | g)"
means <- c(
  lapply(c("log(y)", "log10(y)", "log(y + 1)", "sqrt(y)", "sqrt(y + 0.5)", "log1p(y)"), function(y) {
    case("skewed", paste(y, "~ a + (1 | g)"), "a", scale = "response")
  }),
  lapply(c("equal", "proportional", "outer", "cells"), function(w) case("unbalanced", crossed, "a", weights = w)),
  list(
    case("unbalanced", crossed, "b", "s", weights = "proportional"),
    case("unbalanced", crossed, "b", weights = "proportional", at = list(a = c("p", "r"))),
    case("indicator", "y ~ a + s + (1 | g)", "a"),
    case("indicator", "y ~ a * s + (1 | g)", "a", "s"),
    case("nested", "y ~ a / line + (1 | g)", "a"),
    case("nested", "y ~ a + line + (1 | g)", "a"),
    case("nested", "y ~ line + a + (1 | g)", "a"),
    case("nested", "y ~ a + line + (1 | g)", "line"),
    case("nested", "y ~ a + line + (1 | g)", "line", "a"),
    case("unbalanced", "y ~ a / k + b + x + (1 | g)", "a"),
    case("unbalanced", "y ~ a / k + b + x + (1 | g)", "b"),
    case("unbalanced", "y ~ a + line + b + (1 | g)", "b"),
    case("unbalanced", "y ~ a + line + b + (1 | g)", "a", weights = "proportional")
  )
)
slopes <- estimates(pairs(emtrends(fit("y ~ a * x + s * x + (1 | g)", d), "a", "x")))

counts <- read("counts")
counts$x <- seq_len(nrow(counts)) %% 5
second <- function(formula) {
  table <- car::Anova(glmmTMB::glmmTMB(as.formula(formula), counts, poisson))
  list(formula = formula, terms = rownames(table), chisq = table$Chisq)
}
serial <- nlme::lme(y ~ a * b + a * x, d, ~ 1 | g, weights = nlme::varIdent(form = ~ 1 | b))
jsonlite::write_json(
  list(
    means = means, slopes = slopes, serial = car::Anova(serial)$Chisq,
    second = lapply(c("y ~ a * b + (1 | g)", "y ~ a * b * x + (1 | g)"), second)
  ),
  "tests/reference/means.json", auto_unbox = TRUE, digits = NA, null = "null"
)
