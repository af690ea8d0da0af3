command: tail
description: "A table of cases: the p-values of a variance-component test for each gene of a made-up scan."
cases: {file: data/genes.csv}   # gene, score, eigenvalues
distribution:
  type: sum
  of: {type: chi_squared, df: 1}
  weights: eigenvalues
n: 1
event: {at_least: score}
seed: 1
known:   # by Talbot's inversion in 120-digit arithmetic
  - {where: {case.gene: G01}, log10_truth: -0.5251328718839778}
  - {where: {case.gene: G05}, log10_truth: -8.328065813326579}
  - {where: {case.gene: G09}, log10_truth: -64.89748746976785}
