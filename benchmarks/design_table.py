"""Simulated fields with a known common component, most of them unlike the paper's Example 1."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter

import xmfactor

Generator = np.random.Generator
BURN_IN = 500


class Draw(NamedTuple):
    field: np.ndarray
    common: np.ndarray
    rank: tuple[int, int] | None
    """None where no small rank holds the signal."""


def arma(rng: Generator, shape: tuple[int, ...], ar: Any = (), ma: Any = ()) -> np.ndarray:
    """Independent series of variance 1 along the first axis."""
    weights = np.append(1, ma), np.append(1, -np.asarray(ar))
    size = np.linalg.norm(lfilter(*weights, np.eye(1, BURN_IN)[0]))
    shocks = rng.standard_normal((shape[0] + BURN_IN * bool(np.size(ar)) + 2, *shape[1:]))
    return lfilter(*weights, shocks, axis=0)[-shape[0] :] / size


def smooth(rng: Generator, shape: tuple[int, ...], gain: Callable[..., Any], ar: Any = ()) -> Any:
    """Noise of variance 1 whose amplitude at each wavenumber is ``gain``."""
    padded = shape[1] + 10, shape[2] + 10
    number = np.hypot(np.fft.fftfreq(padded[0])[:, None], np.fft.rfftfreq(padded[1]))
    waves = np.fft.rfft2(arma(rng, (shape[0], *padded), ar)) * gain(number)
    noise = np.fft.irfft2(waves, padded)[:, : shape[1], : shape[2]]
    return noise / noise.std()


def white(rng: Generator, shape: tuple[int, ...], ar: Any = ()) -> np.ndarray:
    return arma(rng, shape, ar)


def blurred(rng: Generator, shape: tuple[int, ...], ar: Any = (), cells: float = 2) -> np.ndarray:
    return smooth(rng, shape, lambda k: np.exp(-((np.pi * k * cells) ** 2)), ar)


def power_law(rng: Generator, shape: tuple[int, ...], ar: Any = (), slope: float = 3) -> np.ndarray:
    return smooth(rng, shape, lambda k: (k**2 + 1e-3) ** (-slope / 4), ar)


def unequal(rng: Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.standard_normal(shape) * np.exp(0.8 * rng.standard_normal(shape[1:]))


def loud_cell(rng: Generator, shape: tuple[int, ...]) -> np.ndarray:
    noise = rng.standard_normal(shape)
    noise[:, rng.integers(shape[1]), rng.integers(shape[2])] *= 50
    return noise


def outliers(rng: Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.standard_normal(shape) * np.where(rng.random(shape) < 1e-3, 40, 1)


def wild_steps(rng: Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.standard_normal(shape) * np.where(rng.random((shape[0], 1, 1)) < 0.01, 10, 1)


def profiles(rng: Generator, length: int, count: int) -> np.ndarray:
    """Smooth orthonormal columns, which overlap smooth noise as physical patterns do."""
    waves = np.cos(np.pi * np.linspace(0, 1, length)[:, None] * np.arange(max(6, count + 2)))
    return np.linalg.qr(waves @ rng.standard_normal((waves.shape[1], count)))[0]


def separable(
    rng: Generator,
    steps: int = 400,
    shape: tuple[int, int] = (20, 30),
    rank: tuple[int, int] = (2, 3),
    ar: Any = (0.7,),
    ma: Any = (),
    variance: float = 1.0,
    noise: Callable[..., np.ndarray] = white,
) -> Draw:
    """ARMA factors of mean ``variance`` in a cell, under noise of about variance 1."""
    rows, cols = (profiles(rng, *side) for side in zip(shape, rank, strict=True))
    size = np.sqrt(variance * np.prod(shape) / max(np.prod(rank), 1))
    common = size * rows @ arma(rng, (steps, *rank), ar, ma) @ cols.T
    return Draw(common + noise(rng, common.shape), common, rank)


def wave(rng: Generator, period: float, steps: int = 400) -> Draw:
    """A damped wave that travels at an angle to the grid."""
    root = 0.9 * np.exp(2j * np.pi / period)
    shocks = rng.standard_normal((steps + BURN_IN, 2)) @ [1, 1j]
    series = lfilter([np.sqrt(1 - 0.9**2)], [1, -root], shocks)[BURN_IN:]
    crests = np.exp(1j * np.add.outer(np.linspace(0, 5, 20), np.linspace(0, 11, 30)))
    common = (series[:, None, None] * crests).real
    return Draw(common + white(rng, common.shape), common, (2, 2))


def one_pattern(rng: Generator, tilted: bool) -> Draw:
    """One AR(1) series on a pattern that is far from a row times a column."""
    y, x = np.meshgrid(np.linspace(-1, 1, 20), np.linspace(-1, 1, 30), indexing="ij")
    pattern = np.exp(-((x + y) ** 2) - (x - y) ** 2 / 0.08) if tilted else rng.normal(size=(10, 10))
    common = arma(rng, (400, 1, 1), (0.7,)) * pattern / pattern.std()
    return Draw(common + white(rng, common.shape), common, None)


def separate_patterns(rng: Generator, count: int = 4) -> Draw:
    """Strong bumps of unequal height, each in rows and columns of its own."""
    y, x = np.indices((30, 40))
    places = zip(np.linspace(4, 25, count), rng.permutation(np.linspace(4, 35, count)), strict=True)
    bumps = [np.exp(-((y - row) ** 2 + (x - col) ** 2) / 4.5) for row, col in places]
    common = np.tensordot(arma(rng, (200, count), (0.7,)) * np.linspace(8, 4, count), bumps, 1)
    return Draw(common + white(rng, common.shape), common, (count, count))


def example1(rng: Generator, steps: int, shape: tuple[int, int], **design: Any) -> Draw:
    truth = xmfactor.simulate(steps, shape, random_state=rng, **design)
    return Draw(truth.y.values, truth.common.values, design.get("rank", (2, 3)))


def drawn_at_random(rng: Generator, strong_white: bool) -> Draw:
    """A design under red noise whose length, grid, rank and strengths differ in every draw."""
    steps = int(rng.choice([150, 250, 400, 700, 1200]))
    shape, rank = (tuple(rng.integers(*span, 2).tolist()) for span in ((10, 34), (1, 5)))
    if strong_white:
        strength, red = tuple(rng.uniform(0, 0.6, 2)), rng.uniform(0.05, 0.35)
        return example1(rng, steps, shape, rank=rank, strength=strength, red_noise=red)
    noise = partial((blurred, power_law)[rng.integers(2)], ar=(rng.uniform(0.05, 0.5),))
    ar, variance = (rng.uniform(0.65, 0.9),), np.exp(rng.uniform(-1, 0.7))
    return separable(rng, steps, shape, rank, ar, variance=variance, noise=noise)


def case(make: Callable[..., Draw] = separable, **options: Any) -> Callable[[Generator], Draw]:
    return partial(make, **options)


TUNING = {
    "white noise": case(),
    "T = 30": case(steps=30),
    "T = 100": case(steps=100),
    "smooth noise": case(noise=blurred),
    "smooth noise, AR 0.3": case(noise=partial(blurred, ar=(0.3,))),
    "smoother noise, AR 0.4": case(noise=partial(blurred, ar=(0.4,), cells=3), ar=(0.8,)),
    "smooth noise, AR 0.5": case(noise=partial(blurred, ar=(0.5,))),
    "rank (2, 1), smooth noise, AR 0.45": case(
        steps=900, rank=(2, 1), variance=0.6, ar=(0.75,), noise=partial(blurred, ar=(0.45,))
    ),
    "power-law noise, AR 0.4": case(noise=partial(power_law, ar=(0.4,))),
    "power-law noise, weak signal": case(noise=power_law, variance=0.1),
    "one loud cell": case(noise=loud_cell),
    "outliers": case(noise=outliers),
    "lag 2 only, smooth noise, AR 0.2": case(ar=(0, 0.7), noise=partial(blurred, ar=(0.2,))),
    "MA(1) factors": case(ar=(), ma=(0.8,)),
    "wave of 12 steps": case(wave, period=12),
    "separate patterns": case(separate_patterns),
    "tilted ridge": case(one_pattern, tilted=True),
    "Example 1, 7 x 7": case(example1, steps=300, shape=(7, 7), strength=(0.6, 0.2)),
    "Example 1, 20 x 20": case(example1, steps=300, shape=(20, 20), strength=(0.6, 0.2)),
    "Example 1, strong": case(example1, steps=300, shape=(10, 15)),
    "Example 1, noise of AR 0.3": case(
        example1, steps=500, shape=(15, 20), strength=(0.4, 0.2), red_noise=0.3
    ),
    "Example 1, rank (3, 2), noise of AR 0.2": case(
        example1, steps=400, shape=(20, 30), rank=(3, 2), strength=(0.6, 0.2), red_noise=0.2
    ),
    "Example 1 at random, red noise": case(drawn_at_random, strong_white=True),
    "at random, smooth red noise": case(drawn_at_random, strong_white=False),
    "no factors": case(rank=(0, 0)),
    "no factors, smooth noise": case(rank=(0, 0), noise=blurred),
}
"""The designs on which the default rule's settings were chosen."""

UNSEEN = {
    "T = 40, rank (2, 2)": case(steps=40, shape=(15, 40), rank=(2, 2)),
    "T = 60, smooth noise": case(steps=60, noise=blurred),
    "T = 3000": case(steps=3000),
    "T = 3000, smooth noise, AR 0.3": case(steps=3000, noise=partial(blurred, ar=(0.3,))),
    "rank (1, 1), weak": case(rank=(1, 1), variance=0.02),
    "rank (5, 4)": case(rank=(5, 4), shape=(36, 40)),
    "rank (3, 2), smooth noise, AR 0.4": case(
        steps=600,
        shape=(24, 24),
        rank=(3, 2),
        ar=(0.75,),
        noise=partial(blurred, ar=(0.4,), cells=2.5),
    ),
    "rank (1, 2), power-law noise, AR 0.3": case(
        steps=250, rank=(1, 2), variance=0.5, noise=partial(power_law, ar=(0.3,), slope=2.5)
    ),
    "noise of AR 0.5": case(noise=partial(white, ar=(0.5,))),
    "power-law noise": case(noise=power_law),
    "power-law noise, AR 0.2": case(noise=partial(power_law, ar=(0.2,), slope=2)),
    "cells of unequal variance": case(noise=unequal),
    "wild steps": case(noise=wild_steps),
    "negative factors": case(ar=(-0.6,), noise=blurred),
    "near a unit root": case(ar=(0.99,)),
    "lag 2 only": case(ar=(0, 0.6)),
    "wave of 4 steps": case(wave, period=4),
    "random 10 x 10 pattern": case(one_pattern, tilted=False),
    "Example 1, rank (4, 4)": case(
        example1, steps=500, shape=(20, 20), rank=(4, 4), strength=(0.6, 0.2)
    ),
    "Example 1, t(5)": case(
        example1, steps=300, shape=(10, 15), strength=(0.2, 0.4), degrees_of_freedom=5
    ),
    "Example 1, rank (2, 2), noise of AR 0.25": case(
        example1, steps=800, shape=(18, 24), rank=(2, 2), strength=(0.5, 0.3), red_noise=0.25
    ),
    "Example 1, strong, noise of AR 0.4": case(example1, steps=700, shape=(12, 12), red_noise=0.4),
    "Example 1, rank (4, 2), noise of AR 0.15": case(
        example1, steps=350, shape=(26, 16), rank=(4, 2), strength=(0.55, 0.1), red_noise=0.15
    ),
    "rank (1, 3), power-law noise, AR 0.5": case(
        steps=800, rank=(1, 3), variance=0.7, ar=(0.8,), noise=partial(power_law, ar=(0.5,))
    ),
    "no factors, T = 30": case(rank=(0, 0), steps=30),
    "no factors, power-law noise": case(rank=(0, 0), noise=power_law),
    "no factors, unequal cells": case(rank=(0, 0), noise=unequal),
    "no factors, outliers": case(rank=(0, 0), noise=outliers),
}
"""Designs that are only reported on."""
