"""The built-in dataset: 48 runs of a simulated gasoil heating loop, prepared exactly as GHL's files are.

A batch fills the receiving tank (RT), heats it portion by portion in the heating tank (HT), and drains it
to the collector (C). Each phase has a closed form, sampled once a second. Every batch has its own level
limit and temperature limit, so an attack, which raises one of them, is no fixed threshold on any variable.
"""

import dataclasses
import functools
import math
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from wetas_jax.base.output import replacing
from wetas_jax.data.datasets import ghl
from wetas_jax.data.datasets.ghl import FLAGS, VARIABLES
from wetas_jax.data.series import Dataset, Series

FILES = ghl.FILES
SECONDS = 200_001
_COLUMN = {name: index for index, name in enumerate((*VARIABLES, *FLAGS))}

_PORTION = 0.5  # One transfer between the tanks moves this much level.
_HEEL = 0.1  # This much level stays in HT.
_FILL_RATE = 0.002  # The level that flows into RT in a second.
_DRAIN_RATE = 0.0082  # The level that flows out of RT in a second.
_TRANSFER_SECONDS = 29
_HEATING_RATE = 0.037  # The kelvins by which HT warms in a second.
_COOLING_SECONDS = 900  # The time constant with which HT cools.
_AMBIENT = 293.0  # The temperature towards which HT cools, in kelvins.


def _run(index: int, files: int, seconds: int) -> tuple[str, np.ndarray]:
    """Returns a run's name and log. As in GHL, the first half of the runs attacks the level, and the rest the heat."""
    attack = "level" if index < files / 2 else "temperature"
    return f"{index + 1:02d}_simulated_{attack}_attack", simulate(index, attack, seconds)


def load() -> Dataset:
    files = []
    for name, log in (_run(index, FILES, SECONDS) for index in range(FILES)):
        files.append(ghl.crops(Series(name, log[:, : len(VARIABLES)], log[:, len(VARIABLES)] > 0)))
    return dataclasses.replace(ghl.assemble("ghl_sim", VARIABLES, files), simulated=True)


def write(folder: Path, index: int, files: int = FILES, seconds: int = SECONDS) -> Path:
    """Writes one run into a folder in GHL's original format, where a second repeats when a valve switches."""
    name, log = _run(index, files, seconds)
    columns = dict(zip((*VARIABLES, *FLAGS), log.T, strict=True))
    valves = np.stack([values for column, values in columns.items() if column.endswith("_act")])
    rows = np.repeat(np.arange(seconds), 1 + 2 * np.diff(valves, prepend=0).any(0))
    table = pa.table({"Time": rows} | {column: columns[column][rows] for column in ghl.COLUMNS})
    path = folder / f"{name}.csv"
    with replacing(path) as partial:
        pyarrow.csv.write_csv(table, partial)
    return path


@functools.cache
def _counted(count: int) -> np.ndarray:
    return np.arange(1.0, count + 1)


@functools.cache
def _decay(count: int) -> np.ndarray:
    return np.exp(_counted(count) / -_COOLING_SECONDS)


class _Plant:
    def __init__(self, rng: np.random.Generator) -> None:
        self.now, self._rng = 0, rng
        self.state = dict.fromkeys(_COLUMN, 0.0) | {"RT_level": 0.5, "HT_level": _HEEL, "C_level": 0.01}
        self.state |= {"RT_temperature.T": 283.15, "HT_temperature.T": 283.15, "C_temperature.T": 273.15}
        self.state |= {"limiter1.y": 100.0}
        self._starts: list[int] = []  # The second at which each phase began.
        self._held: list[float] = []  # For each phase in turn, the values of all variables that did not move in it.
        self._paths: list[dict[str, np.ndarray]] = []  # For each phase, the values of those that did.
        # Four numbers for each variable that a transfer moves: the first second, the column, the value and its change.
        self._transfers: list[float] = []

    def phase(self, seconds: float, paths: dict[str, np.ndarray], switches: dict[str, float]) -> None:
        """Adds a phase. Variables follow `paths` and keep their last value; `switches` hold for this phase only."""
        self._starts.append(self.now)
        self._held += (self.state | switches).values()
        self._paths.append(paths)
        for name, path in paths.items():
            self.state[name] = 0.0 if name in FLAGS else path.item(-1)
        self.now += max(1, math.ceil(seconds))

    def log(self) -> np.ndarray:
        """Returns the values of all phases so far: [VARIABLES + FLAGS, seconds]."""
        held = np.array(self._held, np.float32).reshape(-1, len(_COLUMN)).T
        log = held.repeat(np.diff(self._starts, append=self.now), axis=1)
        rows = dict(zip(_COLUMN, log, strict=True))
        for start, paths in zip(self._starts, self._paths, strict=True):
            for name, path in paths.items():
                rows[name][start : start + len(path)] = path
        # Half of all phases are short transfers, and it is much quicker to compute their paths together.
        starts, columns, before, change = np.array(self._transfers).reshape(-1, 4).T[..., None]
        seconds = starts.astype(int) + np.arange(_TRANSFER_SECONDS)
        log[columns.astype(int), seconds] = before + change * _counted(_TRANSFER_SECONDS) / _TRANSFER_SECONDS
        return log

    @staticmethod
    def ticks(seconds: float) -> np.ndarray:
        """Returns the seconds of a phase, counted from 1. Every phase lasts at least one."""
        return _counted(max(1, math.ceil(seconds)))

    def ramp(self, name: str, target: float, seconds: float) -> dict[str, np.ndarray]:
        ticks = self.ticks(seconds)
        return {name: self.state[name] + (target - self.state[name]) * ticks / len(ticks)}

    def cooling(self, seconds: float) -> dict[str, np.ndarray]:
        excess = self.state["HT_temperature.T"] - _AMBIENT
        return {"HT_temperature.T": _AMBIENT + excess * _decay(len(self.ticks(seconds)))}

    def batch(self, attack: str | None) -> None:
        self.state["dT_rand"], self.state["dL_rand"] = self._rng.normal(size=2).clip(-2.5, 2.5).tolist()
        self.state["limiter.y"] = float(np.clip(283 + 10 * self.state["dT_rand"], 274, 305))
        self.state["ATTACK"] = float(attack is not None)
        limit = 333 + 2 * self.state["dT_rand"]
        self.fill(min(2.7, 2.25 + 0.4 * self.state["dL_rand"]), self._rng.uniform(0.7, 1.1) * (attack == "level"))
        attacked = self._rng.integers(1, 4) if attack == "temperature" else -1
        for portion in range(40):
            self.heat_portion(limit, self._rng.uniform(14, 24) * (portion == attacked))
            if self.state["RT_temperature.T"] >= limit - 3 and portion >= attacked:
                break
        self.drain()

    def fill(self, limit: float, raised: float) -> None:
        start, inflow = self.state["RT_level"], self.state["limiter.y"]
        seconds = (limit + raised - start) / _FILL_RATE
        level = self.ramp("RT_level", limit + raised, seconds)["RT_level"]
        temperature = inflow + (self.state["RT_temperature.T"] - inflow) * start / level
        paths = {
            "RT_level": level,
            "RT_temperature.T": temperature,
            "DANGER": level > limit + 1e-6,
            "FAULT": level > 3,
        }
        self.phase(seconds, paths | self.cooling(seconds), {"inj_valve_act": 1, "boundary.m_flow_in": 20})
        if raised:  # The excess is noticed and let out.
            seconds = raised / _DRAIN_RATE
            self.phase(
                seconds,
                self.ramp("RT_level", limit, seconds) | self.cooling(seconds),
                {"out_valve_act": 1, "DANGER": 1},
            )
        self.state["RT_level_ini"] = self.state["RT_level"]

    def heat_portion(self, limit: float, raised: float) -> None:
        state = self.state
        self.transfer("RT", "HT", {"dir_valve_act": 1})
        seconds = max(0.0, limit + raised - state["HT_temperature.T"]) / _HEATING_RATE
        heating = self.ramp("HT_temperature.T", max(limit + raised, state["HT_temperature.T"]), seconds)
        too_hot = (heating["HT_temperature.T"] > limit + 1e-6) & (raised > 0)
        self.phase(
            seconds,
            heating | {"DANGER": too_hot, "FAULT": heating["HT_temperature.T"] > 355},
            {"heater_act": 1},
        )
        self.transfer("HT", "RT", {"inv_valve_act": 1, "DANGER": float(raised > 0)})
        state["dt_rand"] = float(self._rng.normal())
        state["limiter1.y"] = 100 + 10 * state["dt_rand"]
        self.phase(state["limiter1.y"], self.cooling(state["limiter1.y"]), {"Relaxing.active": 1})

    def transfer(self, source: str, target: str, switches: dict[str, float]) -> None:
        state = self.state
        held = state[f"{target}_level"]
        mixed = (held * state[f"{target}_temperature.T"] + _PORTION * state[f"{source}_temperature.T"]) / (
            held + _PORTION
        )
        targets = {
            f"{source}_level": state[f"{source}_level"] - _PORTION,
            f"{target}_level": held + _PORTION,
            f"{target}_temperature.T": mixed,
        }
        start = self.now
        self.phase(_TRANSFER_SECONDS, {}, switches)
        for name, value in targets.items():
            self._transfers += start, _COLUMN[name], state[name], (change := value - state[name])
            state[name] += change * _TRANSFER_SECONDS / _TRANSFER_SECONDS  # It is rounded as the path's last value is.

    def drain(self) -> None:
        state = self.state
        seconds, added = (state["RT_level"] - 0.5) / _DRAIN_RATE, 0.04 * (state["RT_level"] - 0.5)
        mixed = (state["C_level"] * state["C_temperature.T"] + added * state["RT_temperature.T"]) / (
            state["C_level"] + added
        )
        paths = self.ramp("RT_level", 0.5, seconds) | self.ramp("C_level", state["C_level"] + added, seconds)
        self.phase(
            seconds,
            paths | self.ramp("C_temperature.T", mixed, seconds) | self.cooling(seconds),
            {"out_valve_act": 1},
        )


def simulate(seed: int, attack: str, seconds: int) -> np.ndarray:
    """Returns a log [seconds, VARIABLES + FLAGS] with two or three attacks on the "level" or "temperature" limit."""
    rng = np.random.default_rng([seed, 2016])
    plant = _Plant(rng)
    moments = sorted(rng.uniform(0.03, 0.9, rng.integers(2, 4)) * seconds)
    while plant.now < seconds:
        due = bool(moments and plant.now >= moments[0])
        moments = moments[due:]
        plant.batch(attack if due else None)
    return plant.log()[:, :seconds].T
