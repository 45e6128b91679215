# Fit one gene's training sets with susieR or glmnet. peers.py writes the problems, and reads the weights.
suppressMessages({library(susieR); library(glmnet)})
peers <- list(
  susieR = function(x, y) coef(susie(x, y, L = 10))[-1],
  glmnet = function(x, y) as.numeric(coef(cv.glmnet(x, y, alpha = 0.5, nfolds = 5), s = "lambda.min"))[-1]
)
fit <- peers[[commandArgs(TRUE)[1]]]
input <- file(commandArgs(TRUE)[2], "rb")
output <- file(commandArgs(TRUE)[3], "wb")
while (length(size <- readBin(input, "integer", 2))) {
  x <- matrix(readBin(input, "double", prod(size), size = 4), size[1], size[2])
  y <- readBin(input, "double", size[1], size = 4)
  set.seed(1)
  seconds <- sum(system.time(weights <- suppressWarnings(fit(x, y)), gcFirst = FALSE)[1:2])
  writeBin(c(seconds, weights), output)
}
close(output)
