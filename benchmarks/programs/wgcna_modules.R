# WGCNA's blockwiseModules, from a table with genes in rows to a file of labels:
# wgcna_modules.R TABLE LABELS [POWER [NETWORK_TYPE LEAST_SIZE]].
# Without a power, it is chosen as WGCNA's authors advise: by scale-free fit, or failing that by the number of samples.
suppressPackageStartupMessages(library(WGCNA))
words <- commandArgs(TRUE)
data <- t(as.matrix(data.table::fread(words[1], header = TRUE), rownames = 1))
power <- if (length(words) > 2) as.numeric(words[3]) else pickSoftThreshold(data)$powerEstimate
if (is.na(power)) power <- c(9, 8, 7, 6)[findInterval(nrow(data), c(20, 30, 40)) + 1]
more <- if (length(words) > 4) words[4:5] else c("unsigned", "20")
found <- blockwiseModules(data, power = power, networkType = more[1], minModuleSize = as.integer(more[2]),
                          mergeCutHeight = 0.25, numericLabels = TRUE)
writeLines(as.character(found$colors - 1), words[2])
