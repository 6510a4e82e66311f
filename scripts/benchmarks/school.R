# Times remstimate on the contacts that school.py wrote.
# Usage: Rscript school.R <folder>. Prints seconds, peak GB and the estimates.
folder <- commandArgs(trailingOnly = TRUE)[1]
if (!requireNamespace("remstimate", quietly = TRUE)) {
  cat("absent\n")
  quit()
}
suppressMessages(library(remstats))
events <- read.csv(file.path(folder, "events.csv"))
people <- read.csv(file.path(folder, "actors.csv"))
began <- Sys.time()
history <- remify::remify(events, model = "tie", directed = FALSE, duration = TRUE,
                          actors = people$name, origin = 0)
effects <- ~ same("class") + inertia() + sp()
statistics <- remstats(history, start_effects = effects, end_effects = effects, psi_start = 0,
                       psi_end = 0, first = 1, attr_actors = people)
stack <- statistics$stacked$remstats_stack
for (name in grep("^(inertia|sp)[.]", names(stack), value = TRUE)) stack[[name]] <- log1p(stack[[name]])
statistics$stacked$remstats_stack <- stack
rm(stack)
found <- remstimate::remstimate(history, statistics)$coefficients
seconds <- as.numeric(Sys.time() - began, units = "secs")
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
names(found) <- sub("_class", "", names(found))
wanted <- paste0(c("baseline", "same", "inertia", "sp"), rep(c(".start", ".end"), each = 4))
cat("\n", seconds, peak * 1024 / 1e9, format(found[wanted], digits = 10), "\n")
