"""Short ways to build laws and processes alike."""

from raresim_cli.model.laws.composites.choice import checked_log_weights
from raresim_cli.model.laws.composites.mixture import mixture
from raresim_cli.model.processes.joint import combined
from raresim_cli.model.processes.per_path import PathMixture
from raresim_cli.model.processes.process import as_process


def mixed(laws, weights=None):
    return mixture(*checked_log_weights(laws, weights))


def per_path(distributions, weights=None):
    return PathMixture(*checked_log_weights([as_process(each) for each in distributions], weights))


def summed(distribution, n):
    return as_process(distribution).sum_of(n)


def mapped(distribution, matrix, shift=None):
    return combined([distribution], [matrix], shift)


def limit_of(distribution):
    return as_process(distribution).limit
