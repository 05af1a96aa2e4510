# The data sets of nlme, and one of metadat, that the tests read. Run from the repository root.
library(nlme)
export <- function(name, data, columns = names(data)) {
  write.csv(as.data.frame(data)[columns], gzfile(sprintf("tests/reference/data/%s.csv.gz", name)),
            row.names = FALSE, quote = FALSE)
}
export("bdf", bdf, c("schoolNR", "aritPRET", "aritPOST"))
export("oats", Oats)
export("machines", Machines)
export("ovary", Ovary)
export("bodyweight", BodyWeight)
senn <- metadat::dat.senn2013[c("study", "treatment", "ni", "mi", "sdi")]
write.csv(senn, gzfile("tests/reference/data/senn.csv.gz"), row.names = FALSE)
