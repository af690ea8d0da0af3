command: tail
description: "Sadowsky and Bucklew, Table 1: the error of a likelihood-ratio test between two Laplace laws."
distribution: {type: clipped, low: -1, high: 1, of: {type: laplace, loc: -1, scale: 1}}
n: [1, 2, 4, 6, 8, 10, 12, 14, 16]
event: {at_least: 0}
methods:
  - auto
  - oet
  - name: proposal
    label: mean-shift
    distribution: {type: clipped, low: -1, high: 1, of: {type: laplace, loc: 0, scale: 1}}
  - naive
baseline: naive
samples: 1e5
seed: 1
known:
  - {where: {n: 1}, log10_truth: -0.7353244775672331, uncertainty: 1e-10}
  - {where: {n: 2}, log10_truth: -0.7716789507984473, uncertainty: 1e-10}
  - {where: {n: 4}, log10_truth: -1.2225195125793609, uncertainty: 1e-10}
  - {where: {n: 6}, log10_truth: -1.5746109973883833, uncertainty: 1e-10}
  - {where: {n: 8}, log10_truth: -1.8936920393251173, uncertainty: 1e-10}
  - {where: {n: 10}, log10_truth: -2.1994729894997134, uncertainty: 1e-10}
  - {where: {n: 12}, log10_truth: -2.498273443102471, uncertainty: 1e-10}
  - {where: {n: 14}, log10_truth: -2.7925639315134916, uncertainty: 1e-10}
  - {where: {n: 16}, log10_truth: -3.0835693234375414, uncertainty: 1e-10}
  - where: {n: 1, method: oet}
    printed: {estimate: 0.189, samples_for_10pct: 121}
    note: >-
      The printed probabilities and sample counts are themselves estimates. The true counts for oet at n = 1, 2, 4,
      8 and 16 are 127, 140, 203, 270 and 372. The law has atoms, so ties at the threshold count.
  - {where: {n: 2, method: oet}, printed: {estimate: 0.166, samples_for_10pct: 141}}
  - {where: {n: 4, method: oet}, printed: {estimate: 0.058, samples_for_10pct: 203}}
  - {where: {n: 6, method: oet}, printed: {estimate: 0.027, samples_for_10pct: 249}}
  - {where: {n: 8, method: oet}, printed: {estimate: 0.013, samples_for_10pct: 265}}
  - {where: {n: 10, method: oet}, printed: {estimate: 0.0066, samples_for_10pct: 302}}
  - {where: {n: 12, method: oet}, printed: {estimate: 0.0031, samples_for_10pct: 326}}
  - {where: {n: 14, method: oet}, printed: {estimate: 0.0016, samples_for_10pct: 348}}
  - {where: {n: 16, method: oet}, printed: {estimate: 0.00086, samples_for_10pct: 369}}
  - {where: {n: 1, method: mean-shift}, printed: {samples_for_10pct: 95}}
  - {where: {n: 2, method: mean-shift}, printed: {samples_for_10pct: 246}}
  - {where: {n: 4, method: mean-shift}, printed: {samples_for_10pct: 411}}
  - {where: {n: 6, method: mean-shift}, printed: {samples_for_10pct: 533}}
  - {where: {n: 8, method: mean-shift}, printed: {samples_for_10pct: 751}}
  - {where: {n: 10, method: mean-shift}, printed: {samples_for_10pct: 1074}}
  - {where: {n: 12, method: mean-shift}, printed: {samples_for_10pct: 1217}}
  - {where: {n: 14, method: mean-shift}, printed: {samples_for_10pct: 1629}}
  - {where: {n: 16, method: mean-shift}, printed: {samples_for_10pct: 2012}}
  - where: {n: 1, method: naive}
    printed: {samples_for_10pct: 529}
    note: The printed counts for naive are 100 / P, which leaves out the factor 1 - P.
  - {where: {n: 2, method: naive}, printed: {samples_for_10pct: 602}}
  - {where: {n: 4, method: naive}, printed: {samples_for_10pct: 1700}}
  - {where: {n: 6, method: naive}, printed: {samples_for_10pct: 3700}}
  - {where: {n: 8, method: naive}, printed: {samples_for_10pct: 7700}}
  - {where: {n: 10, method: naive}, printed: {samples_for_10pct: 15000}}
  - {where: {n: 12, method: naive}, printed: {samples_for_10pct: 32000}}
  - {where: {n: 14, method: naive}, printed: {samples_for_10pct: 63000}}
  - {where: {n: 16, method: naive}, printed: {samples_for_10pct: 120000}}
