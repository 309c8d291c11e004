"""The replicates of a bootstrap as samples, so that each can have results of its own.

Given the same generator, these are the very replicates that a source's `batches` gives.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from dlreg._design import Sample
from dlreg._inference.resampling.draws import ResampledRows, SimulatedCounts
from dlreg._inference.units import crossed, is_nested
from dlreg._likelihood.problem import Problem
from dlreg._numerics.jets import Array


def samples(
    sample: Sample,
    problem: Problem,
    source: SimulatedCounts | ResampledRows,
    generator: np.random.Generator,
    count: int,
) -> Iterator[Sample]:
    """Yield `count` replicates of a fit's `sample`, whose likelihood is `problem`."""
    if isinstance(source, SimulatedCounts):
        yield from _simulated(sample, source.draw(generator, count))
        return
    used = np.flatnonzero(sample.counted)
    if problem.grouped:
        assert source.clusters is not None
        nested = [name for name, x in sample.codes.items() if is_nested(x[used], source.clusters)]
        for rows, draw in source.cluster_draws(generator, count):
            yield _with_copies_apart(sample.take(used[rows]), nested, draw).with_checked_groups()
        return
    times, scale = source.draw(generator, count)["weights"], source.problem.observations
    times = times if scale.sampling_weights is None else times / scale.sampling_weights
    if source.clusters is None:
        times = _unmerged(np.round(times), source.problem, problem.take(used), generator)
    for weights in np.where(np.isclose(times, np.round(times)), np.round(times), times):
        if sample.weights is None:
            rows = np.repeat(used, weights.astype(np.int64))
            yield _with_copies_apart(
                sample.take(rows), [], np.arange(len(rows)) - rows.searchsorted(rows)
            )
        else:
            yield replace(sample.take(used[weights > 0]), weights=weights[weights > 0])


def _simulated(sample: Sample, drawn: dict[str, Array]) -> Iterator[Sample]:
    if sample.weights is not None:
        copies = np.repeat(np.arange(len(sample.y)), sample.weights.astype(np.int64))
        sample = replace(sample.take(copies), weights=None)
    end = np.inf if sample.truncation_upper is None else sample.truncation_upper + 1
    for lower, upper in zip(drawn["lower"], drawn["upper"], strict=True):
        is_exact = upper == lower + 1
        last = np.where(is_exact | (upper < end), upper - 1, np.inf)
        yield replace(sample, y=lower, upper=None if is_exact.all() else last)


def _unmerged(
    times: Array, merged: Problem, whole: Problem, generator: np.random.Generator
) -> Array:
    """Share out the draws of merged rows among the equal rows that they stand for."""
    if times.shape[1] == len(whole.observations):
        return times
    tables = []
    for problem in (merged, whole):
        rows = problem.observations
        vectors = [x for name, x in rows.arrays().items() if name != "weights"]
        vectors += rows.offsets.values()
        tables.append(np.column_stack([*problem.matrices.values(), *vectors]))
    kinds = np.unique(np.vstack(tables), axis=0, return_inverse=True)[1].ravel()
    totals = pd.DataFrame(times.T).groupby(kinds[: times.shape[1]]).sum().to_numpy(np.int64)
    own, frequencies = kinds[times.shape[1] :], whole.observations.frequencies
    shared = np.empty((len(times), len(own)))
    for kind, members in pd.Series(own).groupby(own).indices.items():
        shares = np.ones(len(members)) if frequencies is None else frequencies[members]
        shared[:, members] = generator.multinomial(totals[kind], shares / shares.sum())
    return shared


def _with_copies_apart(sample: Sample, nested: list[str], draw: Array) -> Sample:
    """Make each further draw of a subject or a level a new one, with a label such as "a#2"."""
    groupings, codes = dict(sample.design.groupings), dict(sample.codes)
    for name in nested:
        codes[name] = crossed(draw, sample.codes[name])
        old = sample.codes[name][np.unique(codes[name], return_index=True)[1]]
        copies = pd.Series(old).groupby(old).cumcount() + 1
        labels = zip(groupings[name].levels[old], copies, strict=True)
        levels = pd.Index([f"{label}#{copy}" if copy > 1 else label for label, copy in labels])
        groupings[name] = replace(groupings[name], levels=levels)
    if sample.subjects is not None:
        sample = replace(sample, subjects=1.0 * crossed(draw, sample.subjects.astype(np.int64)))
    return replace(sample, codes=codes, design=replace(sample.design, groupings=groupings))
