# Rscript compile.R, in a folder that holds a copy of the template.
TMB::compile("peer.cpp", flags = "-O3 -march=native -g0", framework = "TMBad", openmp = TRUE, safebounds = FALSE)
