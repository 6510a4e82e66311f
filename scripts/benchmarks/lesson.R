# Times one installed R package on the tables that lesson.py wrote.
# Usage: Rscript lesson.R <folder> <remstimate|relevent>. Prints seconds and the AB-BA estimate.
arguments <- commandArgs(trailingOnly = TRUE)
table <- function(name) read.csv(file.path(arguments[1], paste0(name, ".csv")))
if (!requireNamespace(arguments[2], quietly = TRUE)) {
  cat("absent\n")
  quit()
}
events <- table("events")
actors <- table("actors")
n <- nrow(actors)
square <- function(name) {
  dyads <- table("dyads")
  out <- matrix(0, n, n, dimnames = list(1:n, 1:n))
  out[cbind(dyads$sender, dyads$receiver)] <- dyads[[name]]
  out
}
seating <- square("seating")
friends <- square("friends")

with_remstimate <- function() {
  edges <- data.frame(time = events$time, actor1 = events$sender, actor2 = events$receiver)
  people <- data.frame(name = actors$actor, time = 0, male = actors$male, teacher = actors$teacher)
  history <- remify::remify(edges, model = "tie", actors = 1:n, origin = 0)
  effects <- ~ rrankReceive() + rrankSend() + send("male") + send("teacher") + receive("male") +
    receive("teacher") + tie("seating", seating) + tie("friends", friends) + psABBA() + psABBY() +
    psABXA() + psABXB() + psABAY()
  statistics <- remstats::remstats(history, tie_effects = effects, attr_actors = people, first = 1)
  remstimate::remstimate(history, statistics)$coefficients[["psABBA"]]
}

with_relevent <- function() {
  end <- max(events$time) + 1e-6  # it must lie after the last event
  edges <- rbind(as.matrix(events[c("time", "sender", "receiver")]), c(end, NA, NA))
  people <- cbind(actors$male, actors$teacher)
  pairs <- aperm(array(c(seating, friends), c(n, n, 2)), c(3, 1, 2))
  effects <- c("RRecSnd", "RSndSnd", "CovSnd", "CovRec", "CovEvent", "PSAB-BA", "PSAB-BY",
               "PSAB-XA", "PSAB-XB", "PSAB-AY")
  covariates <- list(CovSnd = cbind(1, people), CovRec = people, CovEvent = pairs)
  fit <- relevent::rem.dyad(edges, n, effects, ordinal = FALSE, covar = covariates, hessian = TRUE,
                            fit.method = "MLE", verbose = FALSE, gof = FALSE)
  fit$coef[["PSAB-BA"]]
}

quick <- arguments[2] == "remstimate"
suppressMessages(library(if (quick) "remstats" else "relevent", character.only = TRUE))
seconds <- c()
for (turn in seq_len(if (quick) 51 else 1)) {
  began <- Sys.time()
  estimate <- suppressWarnings(if (quick) with_remstimate() else with_relevent())
  seconds <- c(seconds, as.numeric(Sys.time() - began, units = "secs"))
}
cat("\n", median(seconds), estimate, "\n")
