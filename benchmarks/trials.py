"""Random pairs for the sweep: a texture, a motion and a nuisance, each drawn from one seed.

It uses numpy and scipy alone, so that every commit is tried on the same pairs. Points and vectors
are complex numbers, x + iy, and a vector sits at the midpoint of its path.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, map_coordinates

from .scores import Array

SIDES = (128, 160, 192, 256)
MARGIN = 64  # pixels of scene beyond each border, from which texture moves in
Motion = Callable[[Array], Array]
Film = Callable[[Motion], Array]  # the two frames, (2, H, W), of one texture under any motion


class Trial(NamedTuple):
    frames: Array
    truth: Array  # (2, H, W); NaN where there is no fluid, and infinite for unrelated frames
    textured: Array  # where the moving texture is seen in both frames
    kinds: tuple[str, str, str]  # of texture, motion and nuisance
    other: Array  # the flow of a second layer, which is as true; `truth` if there is none


class Stage:
    """A square frame, and the source of its random settings."""

    def __init__(self, rng: Generator, side: int) -> None:
        self.rng, self.side = rng, side
        y, x = np.mgrid[:side, :side]
        self.pixels, self.centre = x + 1j * y, (side - 1) / 2 * (1 + 1j)

    def between(self, low: float, high: float) -> float:
        """Evenly in the logarithm."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def heading(self) -> complex:
        return complex(np.exp(2j * np.pi * self.rng.uniform()))

    def place(self) -> complex:
        return self.centre + self.side * self.rng.uniform(0, 0.15) * self.heading()

    def noise(self, *widths: float) -> Array:
        """Over the scene, at unit variance: blurred noise, whose wider parts are the stronger."""
        shape = (self.side + 2 * MARGIN,) * 2
        parts = (gaussian_filter(self.rng.normal(size=shape), w, mode="wrap") for w in widths)
        total = sum(part / part.std() * w**0.5 for part, w in zip(parts, widths, strict=True))
        return (total - total.mean()) / total.std()

    def read(self, scene: Array, at: Array, order: int = 3) -> Array:
        rows, columns = at.imag + MARGIN, at.real + MARGIN
        return map_coordinates(scene, [rows, columns], order=order, mode="grid-wrap")

    def spots(self, at: Array, light: Array, width: float) -> Array:
        lines = np.arange(self.side)
        across, down = (
            np.exp(-np.minimum(((lines - p[:, None]) / width) ** 2 / 2, 40))
            for p in (at.real, at.imag)
        )
        return (down * light[:, None]).T @ across

    def carried(self, pattern: Callable[[Array], Array]) -> Film:
        def frame(motion: Motion, share: float) -> Array:
            middle = self.pixels
            for _ in range(12):
                middle = self.pixels - share * motion(middle)
            return pattern(middle)

        return lambda motion: np.stack([frame(motion, share) for share in (-0.5, 0.5)])


def _particles(stage: Stage, low: float, high: float) -> Film:
    rng, span = stage.rng, stage.side + 2 * MARGIN
    count, width = round(stage.between(low, high) * span**2), stage.between(0.6, 1.3)
    at = rng.uniform(-MARGIN, span - MARGIN, (count, 2)) @ [1, 1j]
    lights = rng.uniform(0.3, 1, count) * (rng.uniform(size=(2, count)) > rng.uniform(0, 0.12))
    return lambda motion: np.stack(
        [stage.spots(at + s * motion(at), lights[k], width) for k, s in enumerate((-0.5, 0.5))]
    )


def _cloud(stage: Stage, *widths: float) -> Film:
    scene = 0.5 + 0.18 * stage.noise(*widths)
    return stage.carried(lambda at: stage.read(scene, at))


def _periodic(stage: Stage, period: float, axes: int) -> Film:
    """Stripes, or along two axes a grid of dots."""
    turn = stage.heading() if stage.rng.uniform() < 0.5 else 1
    sharpness = stage.between(1, 3) if axes == 2 else 0.5

    def pattern(at: Array) -> Array:
        phase = 2 * np.pi * at * turn / period
        return np.exp(sharpness * sum(np.cos(p) - 1 for p in (phase.real, phase.imag)[:axes]))

    return stage.carried(pattern)


TEXTURES: dict[str, Callable[[Stage, float], Film]] = {
    "sparse particles": lambda stage, _: _particles(stage, 0.003, 0.012),
    "particles": lambda stage, _: _particles(stage, 0.02, 0.06),
    "dense particles": lambda stage, _: _particles(stage, 0.07, 0.15),
    "speckle": lambda stage, _: _cloud(stage, stage.between(1, 2)),
    "dye": lambda stage, _: _cloud(stage, *(stage.between(1.5, 3) * np.array([1, 2.5, 6]))),
    "grid": lambda stage, period: _periodic(stage, period, 2),
    "stripes": lambda stage, period: _periodic(stage, period, 1),
}
REPEATING = ("grid", "stripes")


def _turbulence(stage: Stage) -> Motion:
    down, across = np.gradient(stage.noise(*(stage.between(6, 14) * np.array([1, 2, 4]))))
    eddies = down - 1j * across
    eddies *= stage.between(0.5, 2.5) / eddies.std()
    stream = stage.rng.uniform(0, 6) * stage.heading()
    return lambda at: stream + stage.read(eddies, at, 1)


def _jet(stage: Stage) -> Motion:
    """From a Gaussian profile to nearly a top hat."""
    along, place, half = stage.heading(), stage.place(), stage.between(6, 16)
    speed, power = stage.between(4, 14), stage.rng.choice([2, 4, 16])
    stream = stage.rng.uniform(-1, 3)

    def motion(at: Array) -> Array:
        distance = np.minimum(np.abs(((at - place) / along).imag) / half, 4)
        return along * (stream + speed * np.exp(-(distance**power)))

    return motion


def _rotation(stage: Stage) -> Motion:
    rate, place = 2 * np.tan(np.radians(stage.rng.uniform(-35, 35)) / 2), stage.place()
    return lambda at: 1j * rate * (at - place)


def _strain(stage: Stage) -> Motion:
    rate, place = stage.between(0.03, 0.25) * stage.heading(), stage.place()
    return lambda at: rate * np.conj(at - place)


MOTIONS: dict[str, Callable[[Stage], Motion]] = {
    "turbulence": _turbulence,
    "jet": _jet,
    "rotation": _rotation,
    "strain": _strain,
    "moving body": _turbulence,  # which `_with_body` covers in part
}


class Shot(NamedTuple):
    frames: Array
    truth: Array
    shown: Array  # where the frames show the moving texture, and not a surround
    other: Array | None = None


def _with_body(stage: Stage, shot: Shot, fastest: float) -> Shot:
    """A speckled disc that slides over the fluid."""
    place, radius = stage.place(), stage.side * stage.between(0.1, 0.25)
    velocity = min(stage.between(2, 10), fastest) * stage.heading()
    paint = _cloud(stage, stage.between(1, 2))(lambda at: velocity + 0 * at)
    depth = [radius - np.abs(stage.pixels - place - s * velocity) for s in (-0.5, 0.5, 0)]
    cover = np.clip(np.stack(depth[:2]) + 0.5, 0, 1)
    frames = shot.frames + cover * (paint - shot.frames)
    return Shot(frames, np.where(depth[2] > 0, velocity, shot.truth), shot.shown)


def _pattern(stage: Stage) -> Array:
    """At unit variance: a rough bed, stuck particles or a light sheet's streaks."""
    kind, rng = stage.rng.integers(3), stage.rng
    if kind == 0:
        pattern = stage.read(stage.noise(stage.between(1, 3)), stage.pixels)
    elif kind == 1:
        pattern = _particles(stage, 0.005, 0.04)(lambda at: 0 * at)[0]
    else:
        across = (stage.pixels * rng.choice([1, 1j, stage.heading()])).real
        pattern = stage.read(stage.noise(stage.between(1.5, 3)), across + 0j)
    return (pattern - pattern.mean()) / pattern.std()


def _added(stage: Stage, shot: Shot) -> Shot:
    strength = stage.between(0.3, 1.5) * shot.frames.std()
    return shot._replace(frames=shot.frames + strength * _pattern(stage))


def _multiplied(stage: Stage, shot: Shot) -> Shot:
    """Uneven light on the tracers, or dark tracers in front of an uneven ground."""
    frames = shot.frames if stage.rng.uniform() < 0.5 else np.exp(-shot.frames)
    return shot._replace(frames=frames * np.exp(stage.between(0.05, 0.25) * _pattern(stage)))


def _fixed_pattern(stage: Stage, shot: Shot) -> Shot:
    """The sensor's own offsets, of each pixel or of each column."""
    offsets = stage.rng.normal(size=(stage.rng.choice([1, stage.side]), stage.side))
    return shot._replace(frames=shot.frames + stage.between(0.1, 0.7) * shot.frames.std() * offsets)


def _second_layer(stage: Stage, shot: Shot) -> Shot:
    """Fainter particles with a motion of their own, as behind the light sheet."""
    film, motion = _particles(stage, 0.01, 0.04), _turbulence(stage)
    ghosts = film(motion)
    strength = stage.between(0.2, 0.5) * shot.frames.std() / ghosts.std()
    return shot._replace(frames=shot.frames + strength * ghosts, other=motion(stage.pixels))


def _free_surface(stage: Stage, shot: Shot) -> Shot:
    """A bright, wavy line that rises or falls, with darkness above it."""
    wave = stage.between(2, 8) * np.sin(stage.pixels.real / stage.between(10, 40))
    depth = stage.pixels.imag - stage.side * stage.between(0.15, 0.35) - wave
    depths = np.stack([depth + s * stage.rng.uniform(-4, 4) for s in (-0.5, 0.5)])
    line = stage.between(0.5, 2) * np.exp(-np.minimum((depths / 2) ** 2, 40))
    frames, fluid = shot.frames * np.clip(depths + 0.5, 0, 1) + line, depth > 4
    return Shot(frames, np.where(fluid, shot.truth, complex(np.nan, np.nan)), fluid)


def _surround(stage: Stage, shot: Shot) -> Shot:
    """A disc of data, as from a radar, in a frame of one grey level."""
    disc = np.abs(stage.pixels - stage.centre) < stage.side * stage.between(0.35, 0.48)
    level = stage.rng.choice([0, 0.5, 2, -50])
    return Shot(np.where(disc, shot.frames, level), shot.truth, disc)


NUISANCES: dict[str, Callable[[Stage, Shot], Shot]] = {
    "none": lambda stage, shot: shot,
    "added background": _added,
    "multiplied background": _multiplied,
    "fixed-pattern noise": _fixed_pattern,
    "second layer": _second_layer,
    "free surface": _free_surface,
    "flat surround": _surround,
    "unrelated frames": lambda stage, shot: shot,  # `trial` draws the second frame anew
}


def _slowed(motion: Motion, stage: Stage, fastest: float) -> Motion:
    factor = min(fastest / np.abs(motion(stage.pixels)).max(), 1)
    return lambda at: factor * motion(at)


def trial(seed: int) -> Trial:
    """A third of the pairs have no nuisance.

    A texture that repeats moves by under half its period, since no pair can show more. Two draws
    of it are not unrelated, so it never stands for unrelated frames.
    """
    rng = np.random.default_rng(seed)
    stage = Stage(rng, int(rng.choice(SIDES)))
    nuisance = "none" if rng.uniform() < 1 / 3 else str(rng.choice([*NUISANCES][1:]))
    unrelated = nuisance == "unrelated frames"
    texture = str(rng.choice([t for t in TEXTURES if not (unrelated and t in REPEATING)]))
    kind, period = str(rng.choice([*MOTIONS])), stage.between(8, 20)
    fastest = period * stage.between(0.1, 0.35) if texture in REPEATING else np.inf
    motion = _slowed(MOTIONS[kind](stage), stage, fastest)
    everywhere = np.ones_like(stage.pixels, dtype=bool)
    shot = Shot(TEXTURES[texture](stage, period)(motion), motion(stage.pixels), everywhere)
    if unrelated:
        shot.frames[1] = TEXTURES[texture](stage, period)(motion)[1]
        shot = Shot(shot.frames, np.full_like(shot.truth, np.inf), ~everywhere)
    elif kind == "moving body":
        shot = _with_body(stage, shot, fastest)
    noise = stage.between(0.02, 0.25) * shot.frames.std() * rng.normal(size=shot.frames.shape)
    if nuisance == "flat surround":  # it is filled in after the camera
        shot, noise = shot._replace(frames=shot.frames + noise), 0 * noise
    frames, truth, shown, other = NUISANCES[nuisance](stage, shot)
    ends = [stage.pixels + s * motion(stage.pixels) for s in (-0.5, 0.5)]
    seen = [map_coordinates(shown, [end.imag, end.real], order=0) for end in ends]
    flow, second = (np.stack([z.real, z.imag]) for z in (truth, truth if other is None else other))
    frames = (frames + noise).astype(np.float32)
    return Trial(frames, flow, seen[0] & seen[1] & shown, (texture, kind, nuisance), second)
