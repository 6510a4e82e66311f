# Times remulate, if it is installed, on the model of simulation.py.
# Usage: Rscript simulation.R <actors> <events> <four effects>. Prints seconds and the replies' share.
given <- as.numeric(commandArgs(trailingOnly = TRUE))
if (!requireNamespace("remulate", quietly = TRUE)) {
  cat("absent\n")
  quit()
}
effects <- as.formula(sprintf(
  "~ remulate::baseline(%f) + remulate::inertia(%f) + remulate::reciprocity(%f) + remulate::psABBA(%f)",
  given[3], given[4], given[5], given[6]
))
set.seed(0)
began <- Sys.time()
made <- remulate::remulateTie(effects, actors = seq_len(given[1]), endTime = 1e12, events = given[2])
seconds <- as.numeric(Sys.time() - began, units = "secs")
last <- nrow(made)
replies <- made$sender[-1] == made$receiver[-last] & made$receiver[-1] == made$sender[-last]
cat("\n", seconds, mean(replies), "\n")
