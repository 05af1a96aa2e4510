# What emmeans, pbkrtest, clubSandwich, lmerTest and metafor give after a fit, on unbalanced data.
# Run from the repository root.
suppressPackageStartupMessages({
  library(lmerTest)
  library(emmeans)
  library(clubSandwich)
  library(metafor)
})
emm_options(lmerTest.limit = 1e5, pbkrtest.limit = 1e5)
# Every seventh row is left out, so that nothing is balanced.
read <- function(name, thinned = TRUE) {
  path <- sprintf("tests/reference/data/%s.csv.gz", name)
  table <- read.csv(if (file.exists(path)) path else sprintf("datasets/%s.csv", name), stringsAsFactors = TRUE)
  if (thinned) table[seq_len(nrow(table)) %% 7 != 0, ] else table
}
numbers <- function(table, columns) unname(as.matrix(as.data.frame(table)[columns]))
estimates <- function(found) {
  table <- as.data.frame(summary(found, infer = TRUE))
  numbers(table, match("SE", names(table)) + c(-1, 0, 1, 2, 3, 5))
}
tight <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-11))
linear <- function(data, formula, factor, x, by, cluster = NULL) {
  table <- read(data)
  fit <- suppressMessages(do.call(lmer, list(as.formula(formula), table, control = tight)))
  means <- function(...) suppressMessages(emmeans(fit, factor, ..., lmer.df = "satterthwaite"))
  at <- setNames(list(range(table[[x]])), x)
  entry <- list(
    data = data, formula = formula, factor = factor, x = x, by = by,
    means = estimates(means()), pairs = estimates(pairs(means())),
    reference = estimates(contrast(means(by = x, at = at), "trt.vs.ctrl", adjust = "holm")),
    consecutive = estimates(contrast(means(), "consec", adjust = "bonferroni")),
    slopes = estimates(emtrends(fit, by, x, lmer.df = "satterthwaite", delta.var = 1e-6)),
    kr = numbers(coef(summary(fit, ddf = "Kenward-Roger")), 2:3),
    kr_anova = numbers(anova(fit, ddf = "Kenward-Roger"), c(5, 3, 4, 6)),
    anova_terms = I(rownames(anova(fit))),
    drop1 = numbers(drop1(fit), c(5, 3, 4, 6)),
    ranova = numbers(ranova(fit), c("npar", "logLik", "LRT", "Df"))[-1, , drop = FALSE],
    leverage = I(unname(head(hatvalues(fit), 10)))
  )
  if (!is.null(cluster)) {
    robust <- vcovCR(fit, table[[cluster]], "CR2")
    entry$cr2 <- numbers(coef_test(fit, robust), c("SE", "df_Satt"))
    entry$cr2_joint <- numbers(Wald_test(fit, constrain_zero(2:3), robust), c("Fstat", "df_num", "df_denom", "p_val"))
  }
  entry
}
cases <- list(
  linear("oats", "yield ~ Variety + nitro + Variety:nitro + (1 | Block) + (1 | Block:Variety)", "Variety", "nitro", "Variety", "Block"),
  linear("milk", "protein ~ Diet + log(Time) + Diet:log(Time) + (Time | Cow)", "Diet", "Time", "Diet", "Cow"),
  linear("orthodont", "distance ~ Sex + age + Sex:age + (age | Subject)", "Sex", "age", "Sex", "Subject"),
  linear("cake", "angle ~ recipe + temp + I(temp^2) + (1 | replicate) + (1 | replicate:recipe)", "recipe", "temp", "recipe", "replicate"),
  linear("milk", "protein ~ Diet + Time + Diet:Time + (1 | Cow) + (1 | Time)", "Diet", "Time", "Diet")
)

study <- function(data, formula) {
  table <- read(data, FALSE)
  table <- table[complete.cases(table[all.vars(as.formula(formula))]), ]
  fit <- function(...) rma(as.formula(formula), vi, data = table, control = list(threshold = 1e-10), ...)
  plain <- fit()
  adjusted <- fit(test = "knha")
  limits <- confint(plain, control = list(tol = 1e-10))$random
  list(
    data = data, formula = formula,
    heterogeneity = c(plain$tau2, plain$I2, plain$H2, plain$QE, plain$k - plain$p, plain$QEp),
    limits = unname(limits[c(1, 3, 4), ]), knha = cbind(adjusted$se, adjusted$pval, adjusted$ci.lb),
    cr2 = numbers(coef_test(plain, "CR2", cluster = seq_len(plain$k)), c("SE", "df_Satt")),
    cooks = unname(cooks.distance(plain)) / plain$p, rstandard = rstandard(plain)$z
  )
}
studies <- list(study("bcg", "yi ~ 1"), study("bcg", "yi ~ ablat + year"), study("writing", "yi ~ length + wic"))

schools <- read("konstantopoulos", FALSE)
levels3 <- rma.mv(yi ~ I(year - 1990), vi, random = ~ 1 | district / school, data = schools)
growth <- read("orthodont")
growth$visit <- (growth$age - 6) / 2
serial <- nlme::lme(distance ~ Sex + age, growth, ~ 1 | Subject, nlme::corAR1(form = ~ visit | Subject),
                    nlme::varIdent(form = ~ 1 | Sex))
herds <- read("cbpp", FALSE)
herds$period <- factor(herds$period)
counts <- glmmTMB::glmmTMB(incidence ~ period + offset(log(size)) + (1 | herd), herds, poisson)
rates <- emmeans(counts, "period", type = "response", df = Inf)
others <- list(
  levels3 = numbers(coef_test(levels3, "CR2"), c("SE", "df_Satt")),
  serial = numbers(coef_test(serial, "CR2"), c("SE", "df_Satt")),
  rates = estimates(rates)[, 1:2], ratios = numbers(summary(pairs(rates)), c("ratio", "SE", "p.value")),
  drop1 = drop1(counts, test = "Chisq")$LRT[2]
)
jsonlite::write_json(list(linear = cases, studies = studies, others = others), "tests/reference/after.json",
                     auto_unbox = TRUE, digits = NA)
