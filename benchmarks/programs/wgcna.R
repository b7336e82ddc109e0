# WGCNA's corAndPvalue, with p.adjust.
suppressPackageStartupMessages(library(WGCNA))
data <- t(as.matrix(data.table::fread(commandArgs(TRUE)[1]), rownames = 1))
p <- corAndPvalue(data)$p
q <- p.adjust(p[upper.tri(p)], method = "BH")
cat(sprintf('{"umpu": %d}\n', sum(q <= 0.05)))
