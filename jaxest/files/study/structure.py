"""The table [structure]: a string, beam, membrane or finite-element model in place of [system]."""

import dataclasses
import math
from typing import TypeAlias, TypedDict

import numpy as np

from ...model.arrays import as_float, as_square, expect_weight
from ...model.prior_base import Prior
from ...model.system import LinearSystem
from ...operators.acceleration import acceleration
from ...operators.finite_elements import FiniteElements
from ...operators.massless import HAS_NO_RATE
from ...operators.readings import Quantity
from ...operators.ready_made import Beam, Membrane, String
from ...operators.structure import Structure
from .. import limits
from . import arrays, meshed
from .assembled import Assembled
from .known import Drive, Horizon, read_drives, sum_drives
from .model import MatrixModel, read_horizon
from .prior import Names, is_stationary, read_prior
from .records import Record
from .section import Section, as_array

_COMMON = ("kind", "modes", "damping", "damping_ratio", "t0", "t1", "loads", "drives")
_KINDS = {
    "string": (String, ("length", "tension", "density", "ends")),
    "beam": (Beam, ("length", "rigidity", "density", "ends")),
    "membrane": (Membrane, ("sides", "tension", "density")),
    "matrices": (None, ("mass", "stiffness", "fixed", "depth")),
    "mesh": (None, (*meshed.KEYS, "depth")),
}
_READS: list[Quantity] = ["displacement", "velocity", "acceleration", "strain", "stress"]


class Place(TypedDict):
    """The arguments of `Structure.rows`."""

    at: np.ndarray
    reads: Quantity
    width: np.ndarray | None
    direction: np.ndarray | None
    across: np.ndarray | None


class Modes:
    """A model whose state is the displacements q and the velocities v of a structure's modes.

    `start` is the same model at the starts of its fitted parameters. The vectors that the loads
    add to the modes (qs and vs) start at rest, unless the start is stationary. A prior, and a row
    that the study spells out, speak of the modes alone.
    """

    def __init__(self, study: Section, start: "Modes | None" = None) -> None:
        self.section = section = study.section("structure")
        self.kind = section.choice("kind", list(_KINDS))
        section.only(*_COMMON, *_KINDS[self.kind][1])
        with section.blame():
            nodal = self.kind == "matrices"
            self.assembled = Assembled(section, start and start.assembled) if nodal else None
            self.structure = self.assembled.structure if self.assembled else self._ready_made()
        size, self.loads = self.structure.basis.size, section.named("loads")
        n = self.structure._modes if isinstance(self.structure, FiniteElements) else size
        q, v = (arrays.numbered(x, n) + arrays.numbered(f"{x}s", size - n) for x in "qv")
        self.from_modes = np.eye(2 * size)[:, np.r_[:n, size : size + n]]
        self.prior_section = prior = study.section("prior")
        inputs = {"V", "f0", "Q1", "Q2", "input_rms", "rate_rms", "input_lower"} & {*prior.values}
        forces = [*self.loads] or arrays.numbered("f", n * bool(inputs))
        self.modal_names = q[:n] + v[:n]
        self.names = Names(q + v, forces, q + v if _is_stationary(prior) else self.modal_names)
        system = self.structure.system(t1=1.0)
        self.A, self.modal = as_array(system.A), as_array(system.B)
        self.B = self.modal[:, :n] if inputs else None
        if columns := [self._load(load) for load in self.loads.values()]:
            self.B = as_array(columns).T

    def _ready_made(self) -> Structure:
        if self.kind == "mesh":
            return meshed.meshed_structure(self.section)
        section, (build, keys) = self.section, _KINDS[self.kind]
        modes = section.counts("modes", limits.MATRIX_ROWS)
        limits.at_most("states", 2 * math.prod(map(int, modes.ravel())), limits.STATES)
        given = [key for key in (*keys, "damping", "damping_ratio") if key in section]
        values = {key: section.array(key) for key in given if key != "ends"}
        if "ends" in section:
            values["ends"] = section.get("ends", str | list, "a word, or two for left and right")
        return build(modes.tolist(), **values)

    def place(self, section: Section) -> Place:
        """The arguments of `Structure.rows` that a table such as {at = 0.3} gives."""
        section.only("at", "reads", "width", "direction", "across")
        nodal = self.assembled
        return {
            "at": section.counts("at", nodal.dofs) - 1 if nodal else section.array("at"),
            "reads": section.choice("reads", _READS, _READS[0]),
            "width": section.array("width", None),
            "direction": section.array("direction", None),
            "across": section.array("across", None),
        }

    def _is_place(self, value: object) -> bool:
        return isinstance(value, dict) and not {*value} & {"file", *self.modal_names}

    def _at(self, place: Place) -> np.ndarray:
        return as_array(self.structure.rows(**place)).reshape(-1, len(self.A))

    def rows(self, section: Section, key: str) -> np.ndarray:
        """(m, n), the readings at places, or the combinations of states, that `key` names."""
        if not self._is_place(section.values.get(key)):
            rows = arrays.rows(section, key, self.modal_names)
            return rows @ self.from_modes.T if rows.shape[-1] == len(self.modal_names) else rows
        with section.blame(key):
            if self._is_moved_at_once(place := self.place(section.section(key))):
                raise ValueError(
                    "a load moves this degree of freedom at once, as it has no mass. That is no "
                    "part of the state, so only a sensor can read it. Give it a mass."
                )
            return self._at(place)

    def feeling_loads(self, sensor: Section) -> Place | None:
        """The place of a sensor that feels loads at once, as an accelerometer does; else None."""
        if not self._is_place(sensor.values.get("H")):
            return None
        place = self.place(sensor.section("H"))
        return place if place["reads"] == "acceleration" or self._is_moved_at_once(place) else None

    def reading(self, place: Place) -> tuple[np.ndarray, np.ndarray | None]:
        """H (m, n) and the feedthrough (m, r) or None, of a sensor at a place."""
        loads = list(self.loads.values())
        if place["reads"] != "displacement" and self._is_moved_at_once(place):
            raise ValueError(f"{HAS_NO_RATE}.")
        if place["reads"] != "acceleration":
            return self._at(place), self._deflection(place, loads)
        return self._acceleration(place, self.B, loads)

    def drives_felt(self, place: Place, record: Record | None, horizon: Horizon) -> list[Drive]:
        """What the known loads add at once to a reading."""

        def into(drive: Section) -> np.ndarray:
            load = drive.section("into")
            if place["reads"] == "acceleration":
                _, felt = self._acceleration(place, self._load(load)[:, None], [load])
            else:
                felt = self._deflection(place, [load])
            return np.zeros(place["at"].size) if felt is None else as_array(felt)[:, 0]

        return read_drives(self.section, into, record, horizon)

    def _is_moved_at_once(self, place: Place) -> bool:
        known = [drive.section("into") for drive in self.section.listed("drives")]
        return self._deflection(place, [*self.loads.values(), *known]) is not None

    def _deflection(self, place: Place, loads: list[Section]) -> np.ndarray | None:
        """(m, r), what each load does to degrees of freedom without mass; None if nothing."""
        if self.assembled is None or not loads:
            return None
        dofs = np.arange(self.assembled.dofs)

        def forces(load: Section) -> np.ndarray:
            if "at" in load:
                return np.sum(
                    dofs[:, None] == np.ravel(self.place(load)["at"]), axis=1, dtype=float
                )
            return self._nodal(load, "nodal") if "nodal" in load else np.zeros(len(dofs))

        return self.assembled.deflection(as_array(list(map(forces, loads))).T, place["at"])

    def _acceleration(
        self, place: Place, B: np.ndarray | None, loads: list[Section]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The reading is absolute, so a load that moves the ground moves the sensor with it."""
        rows = self._at({**place, "reads": "displacement"})

        def carried(load: Section) -> np.ndarray:
            if "ground" in load and self.assembled:
                return self._nodal(load, "ground")[np.ravel(place["at"])]
            if "ground" in load and self.kind == "mesh":
                direction = as_array(place["direction"])
                along = direction / (direction**2).sum(-1, keepdims=True) ** 0.5
                return along @ load.array("ground") * np.ones(len(rows))
            return load.number("ground", 0.0) * np.ones(len(rows))

        columns = list(map(carried, loads))
        ground = as_array(columns).T if loads else None
        H, D = acceleration(rows, self.A, B, ground)  # pyright: ignore[reportArgumentType]
        return as_array(H), None if D is None else as_array(D)

    def _nodal(self, section: Section, key: str) -> np.ndarray:
        dofs = self.assembled.dofs if self.assembled else 0
        return arrays.each(section, key, arrays.numbered("u", dofs), rest=0.0)

    def _load(self, section: Section) -> np.ndarray:
        """The column of B for a load of unit size."""
        section.only("at", "width", "direction", "uniform", "ground", "nodal")
        form, nodal = str(section.one_of("at", "uniform", "ground", "nodal")), self.assembled
        unfit = {"matrices": ["uniform"], "mesh": ["uniform", "nodal"]}.get(self.kind, ["nodal"])
        if form in unfit:
            raise section.fault(f"does not go with a structure of kind {self.kind!r}.", form)
        with section.blame():
            if form == "at":
                forces = self._at(self.place(section)).sum(axis=0)[: len(self.A) // 2]
            elif self.kind == "mesh":
                shaken = self.structure.system(t1=1.0, ground=section.array(form).ravel())
                return as_array(shaken.B)[:, 0]
            elif nodal:
                weights = -nodal.participation if form == "ground" else nodal.vectors
                forces = self._nodal(section, form) @ weights
            else:
                density = -self.section.number("density", 1.0) if form == "ground" else 1.0
                forces = section.number(form) * density * self.structure.forces(lambda place: 1.0)
        return self.modal @ as_array(forces)

    def build(self, record: Record | None) -> tuple[LinearSystem, Prior]:
        """The system and the prior for one subject."""
        if record is not None and record.events is not None and len(record.events.doses):
            raise self.section.fault("takes no doses, but the event table has some.")
        t0, t1 = horizon = read_horizon(self.section, record)

        def into(drive: Section) -> np.ndarray:
            return self._load(drive.section("into"))

        with self.section.blame():
            known = sum_drives(None, read_drives(self.section, into, record, horizon), record)
            C = self.from_modes if len(self.names.initial) < len(self.A) else None
            system = LinearSystem(self.A, self.B, t0=t0, t1=t1, C=C, known=known)
        prior, P0 = _joint_covariance(self.prior_section, len(self.modal_names) // 2)
        return system, read_prior(prior, self.names, t1 - t0, P0)


StudyModel: TypeAlias = MatrixModel | Modes


def _is_stationary(prior: Section) -> bool:
    return is_stationary(prior) or prior.values.get("U0") == "stationary"


def _joint_covariance(prior: Section, n: int) -> tuple[Section, np.ndarray | None]:
    """The prior less U0 and U1, for displacements and velocities, and the P0 that they give."""
    if "U0" not in prior and "U1" not in prior:
        return prior, None
    prior.choice("kind", ["gaussian"])
    prior.one_of("U0", "P0", "x0_sd")
    values = {key: value for key, value in prior.values.items() if key not in ("U0", "U1")}
    if _is_stationary(prior):
        if prior.values.get("U1", "stationary") != "stationary":
            raise prior.fault('does not go with U0 = "stationary". Leave it out.', "U1")
        return dataclasses.replace(prior, values=values | {"P0": "stationary"}), None
    blocks, zeros = [], np.zeros((n, n))
    for key in ("U0", "U1"):
        with prior.blame():
            expect_weight(key, (block := prior.array(key)).shape, n)
        blocks.append(as_square(as_float(block, key), n))
    joint = as_array([[blocks[0], zeros], [zeros, blocks[1]]]).swapaxes(1, 2).reshape(2 * n, 2 * n)
    return dataclasses.replace(prior, values=values), joint
