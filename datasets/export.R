# Writes the CSV files of this folder. From the repository root: Rscript datasets/export.R

packaged <- function(name, package, convert = as.data.frame) {
  found <- new.env()
  data(list = name, package = package, envir = found)
  convert(found[[name]])
}

bcg <- metafor::escalc(
  measure = "RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = packaged("dat.bcg", "metadat")
)

lim <- packaged("dat.lim2014", "metadat", identity)
offspring <- as.data.frame(metafor::escalc("ZCOR", ri = ri, ni = ni, data = lim$o_o_unadj))
tree <- ape::vcv(ape::compute.brlen(lim$o_o_unadj_tree), corr = TRUE)

naming <- subset(packaged("fhch2010", "afex"), task == "naming" & stimulus == "word")

tables <- list(
  sleepstudy = packaged("sleepstudy", "lme4"),
  exam = packaged("Exam", "mlmRev"),
  bcg = as.data.frame(bcg),
  writing = packaged("dat.bangertdrowns2004", "metadat"),
  konstantopoulos = packaged("dat.konstantopoulos2011", "metadat"),
  penicillin = packaged("Penicillin", "lme4"),
  pastes = packaged("Pastes", "lme4"),
  cake = packaged("cake", "lme4"),
  orthodont = packaged("Orthodont", "nlme"),
  milk = packaged("Milk", "nlme"),
  cbpp = packaged("cbpp", "lme4"),
  contraception = packaged("Contraception", "mlmRev"),
  grouseticks = packaged("grouseticks", "lme4"),
  arabidopsis = packaged("Arabidopsis", "lme4"),
  wine = packaged("wine", "ordinal"),
  epilepsy = packaged("epil", "MASS")[c("subject", "trt", "base", "age", "period", "y")],
  naming = naming[c("id", "item", "frequency", "density", "length", "rt")],
  wheat2 = packaged("Wheat2", "nlme"),
  offspring = offspring[c("article", "species", "amniotes", "environment", "yi", "vi")],
  offspring_tree = data.frame(species = rownames(tree), round(tree, 8), check.names = FALSE)
)

for (name in names(tables)) {
  table <- tables[[name]]
  write.csv(
    table, file.path("datasets", paste0(name, ".csv")),
    row.names = FALSE, na = "", quote = which(vapply(table, is.character, NA)),
    fileEncoding = "UTF-8"
  )
}
