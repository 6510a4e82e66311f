# Times glmmTMB on the long table that people.py wrote.
# Usage: Rscript people.R <file>. Prints seconds, the effects, their errors, and the sds.
if (!requireNamespace("glmmTMB", quietly = TRUE)) {
  cat("absent\n")
  quit()
}
rows <- read.csv(commandArgs(trailingOnly = TRUE)[1])
began <- Sys.time()
fit <- glmmTMB::glmmTMB(
  observed ~ x1 + x2 + x3 + offset(log(exposure)) + (1 | k1) + (1 | k2) + (1 | k3) + (1 | k4) + (1 | k5),
  data = rows, family = poisson
)
effects <- summary(fit)$coefficients$cond
seconds <- as.numeric(Sys.time() - began, units = "secs")
sds <- sapply(glmmTMB::VarCorr(fit)$cond[paste0("k", 1:5)], function(one) attr(one, "stddev"))
cat(seconds, effects[, 1], effects[, 2], sds, "\n")
