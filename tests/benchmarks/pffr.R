# Print the seconds that refund's pffr takes on one file, or "missing" without refund.
# Usage: Rscript pffr.R fhist|fconc FILE
arguments <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace("refund", quietly = TRUE)) {
  cat("missing\n")
  quit()
}
suppressMessages(library(refund))
long <- read.csv(arguments[2])
long <- long[order(long$trial, long$time), ]
grid <- sort(unique(long$time))
wide <- function(values) I(matrix(values, ncol = length(grid), byrow = TRUE))
curves <- data.frame(y = wide(long$y), x = wide(long$x), trial = factor(unique(long$trial)))
formula <- if (arguments[1] == "fhist") {
  y ~ ff(x, xind = grid, limits = "s<=t",
         splinepars = list(bs = "ps", m = list(c(2, 1), c(2, 1)), k = c(15, 15))) +
    s(trial, bs = "re")
} else {
  y ~ x + s(trial, bs = "re")
}
taken <- system.time(pffr(formula, yind = grid, data = curves, algorithm = "bam"))
cat(taken[["elapsed"]], "\n")
