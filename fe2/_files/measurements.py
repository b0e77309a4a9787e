"""Measurements from the entries of a case's `test`, with the signs and units of the material."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fe2._calibration.measurement import (
    Measurement,
    before_fracture,
    before_necking,
    first_direction,
    zeroed,
)
from fe2._calibration.specimen import cells_in
from fe2._drivers.timeline import Timeline, wanted_by
from fe2._files.columns import bare_name, unit_in
from fe2._files.curves import Choice, Curve, read_curve
from fe2._files.schema import MeasurementKeys, parse
from fe2._materials.material import Material, laws_in, needs_of, strain_size
from fe2._materials.voigt import STRESS_NAMES
from fe2._runtime.arrays import Floats, finite_array
from fe2._runtime.errors import (
    InputError,
    blaming,
    naming_warnings,
    require_choice,
    require_number,
    require_positive,
    warn,
)

_FEWEST_ROWS = 3
_MOST_STRAIN = 1.0  # more is a percentage without its sign
_LARGE_STRAIN = 0.05  # from here on, true and engineering values differ by more than most noise
_COMPRESSION = re.compile(r"(?i)compress|druck|stauch")
_TENSION = re.compile(r"(?i)tensi|zug|traction|cycl|zykl")
_COLUMNS = ("strain", "stress", "time", "temperature")


class PreparedTest:
    """An entry of `test`, read for materials like this one.

    `recorded` has all rows, and `used` those that the fit is to follow.
    """

    def __init__(self, entry: Mapping[str, Any], number: int, material: Material) -> None:
        # Arrays are not for the schema, whose columns are headings or numbers.
        arrays = {name: entry[name] for name in _COLUMNS if np.ndim(entry.get(name, 0))}
        others = {name: value for name, value in entry.items() if name not in arrays}
        if isinstance(others.get("file"), Path):
            others["file"] = str(others["file"])
        keys = self._keys = parse(MeasurementKeys, others, f"test {number}: ")
        where = keys.file or f"test {number}"
        with blaming(where), naming_warnings(where):
            components = [name.removeprefix("sig_") for name in STRESS_NAMES[strain_size(material)]]
            if keys.component[::-1] in components:
                keys.component = min(keys.component, keys.component[::-1])
            require_choice("component", keys.component, components)
            _warn_if_held(material, keys.component)
            self._curve = self._read(arrays, wanted_by(material))
            self.stress_unit = "" if keys.stress_scale else self._curve.stress_unit
            test = self._measurement(Path(where).name, material)
            self.recorded = test
            self.used = self._usable(test, material)
            if self.used.offset:
                self.recorded = replace(test, strain=test.strain - self.used.offset)

    def _read(self, arrays: Mapping[str, Any], wanted: set[str]) -> Curve:
        keys = self._keys
        given = {"strain": keys.strain_scale, "stress": keys.stress_scale, "time": keys.time_scale}
        scales = {
            name: require_positive(f"{name}_scale", scale)
            for name, scale in given.items()
            if scale is not None
        }
        if keys.file is None:
            if not {"strain", "stress"} <= arrays.keys():
                raise InputError("give a `file`, or lists of numbers for `strain` and `stress`")
            columns = {
                name: finite_array(name, values) * scales.get(name, 1)
                for name, values in arrays.items()
            }
            if len(set(map(len, columns.values()))) > 1:
                raise InputError(f"{' and '.join(columns)} must have the same length")
            return Curve(columns, {})
        if arrays:
            raise InputError(f"{min(arrays)}: with a file, give a column's heading or number")
        choices: dict[str, Choice] = {"strain": keys.strain, "stress": keys.stress}
        if "time" in wanted and keys.strain_rate is None:
            choices["time"] = keys.time
        if "temperature" in wanted and not isinstance(keys.temperature, float):
            choices["temperature"] = keys.temperature
        return read_curve(keys.file, keys.component, choices, scales)

    def _measurement(self, name: str, material: Material) -> Measurement:
        columns = self._curve.columns
        if _is_newest_first(columns):
            columns = {name: values[::-1] for name, values in columns.items()}
        test = Measurement(name, self._keys.component, columns["strain"], columns["stress"])
        if len(test.stress) < _FEWEST_ROWS or not test.peak:
            raise InputError(f"a test needs at least {_FEWEST_ROWS} rows, and some stress")
        test = replace(test, timeline=self._timeline(columns, material))
        if not test.is_isothermal:  # then neither signs nor shapes tell anything
            if self._keys.compression is not None:
                raise InputError("with a temperature that varies, give signs, not `compression`")
            return self._true(test)
        if not test.strain.any():
            raise InputError("the strain is zero in all rows")
        return self._true(self._signed(test))

    def _timeline(self, columns: Mapping[str, Floats], material: Material) -> Timeline:
        keys = self._keys
        given = {name: columns[name] for name in wanted_by(material) if name in columns}
        if "time" in wanted_by(material) and keys.strain_rate is not None:
            travel = np.cumsum(np.abs(np.diff(columns["strain"], prepend=0)))
            if np.mean(np.diff(np.sign(np.diff(columns["strain"]))) != 0) > 0.2:
                raise InputError(
                    "the strain jitters, so its rate cannot tell the time; add a column"
                )
            given["time"] = travel / require_positive("strain_rate", keys.strain_rate)
        if "temperature" in wanted_by(material) and isinstance(keys.temperature, float):
            given["temperature"] = np.full(len(columns["strain"]), keys.temperature)
        remedies = {"time": "`strain_rate`", "temperature": "a constant `temperature`"}
        if missing := min(needs_of(material) - given.keys(), default=None):
            raise InputError(
                f"the material depends on the {missing}. Add a column for it, or name one by "
                f'{missing} = "HEADING", or give the test {remedies[missing]}'
            )
        unit = unit_in(self._curve.headings.get("time", ""))
        if unit not in ("", "s", "sec") and keys.time_scale is None:
            warn(
                f"the time is in {unit}, which must be the case's unit too. Set `time_scale` to "
                "convert it, or to 1 to confirm it"
            )
        return Timeline.of(given.get("time"), given.get("temperature"), len(columns["strain"]))

    def _signed(self, test: Measurement) -> Measurement:
        """With compression negative, whichever way it was saved."""
        stress_sign = first_direction(test)
        loaded = np.argmax(np.abs(test.stress) > 0.5 * test.peak)
        rise = np.median(test.strain[loaded : loaded + 3]) - test.strain[0]
        strain_sign = np.sign(rise if loaded else test.strain[0]) or stress_sign
        is_compression = self._keys.compression
        if is_compression is None:
            is_compression = self._says_compression(test, strain_sign, stress_sign)
        sign = -1 if is_compression else 1
        return replace(
            test, strain=sign * strain_sign * test.strain, stress=sign * stress_sign * test.stress
        )

    def _says_compression(self, test: Measurement, strain_sign: float, stress_sign: float) -> bool:
        if strain_sign != stress_sign:
            raise InputError(
                "the strain and the stress have opposite signs. Say which the first load is, by "
                "compression = true or compression = false"
            )
        if stress_sign < 0 or test.component[0] != test.component[1]:
            return bool(stress_sign < 0)
        headings = " ".join(self._curve.headings.values())
        if _COMPRESSION.search(headings):
            return True
        title = f"{test.name} {self._curve.notes} {headings}"
        if _COMPRESSION.search(title) and not _TENSION.search(title):
            warn(
                "its name or its notes speak of compression, so its positive values are taken for "
                "that. Set `compression` to true or false to say which it is"
            )
            return True
        return False

    def _true(self, test: Measurement) -> Measurement:
        """Laws relate true stress to logarithmic strain."""
        measure = self._keys.measure
        largest = float(np.abs(test.strain).max())
        has_unit = self._keys.strain_scale or unit_in(self._curve.headings.get("strain", ""))
        if largest >= _MOST_STRAIN and not has_unit:
            raise InputError(
                f"the strain reaches {largest:g}. If that is in percent, add [%] to its heading, "
                "or set strain_scale = 0.01; for microstrain, 1e-6"
            )
        if measure is not None:
            require_choice("measure", measure, ("true", "engineering"))
        if test.component[0] != test.component[1] or measure == "true":
            return test
        if measure == "engineering":
            if test.strain.min() <= -1:
                raise InputError("an engineering strain cannot be -1 or less")
            return replace(
                test, strain=np.log1p(test.strain), stress=test.stress * (1 + test.strain)
            )
        heading = bare_name(self._curve.headings.get("stress", ""))
        is_engineering = re.search(r"eng|nom|techn", heading)
        if not re.search(r"true|wahr", heading) and largest > _LARGE_STRAIN / (
            5 if is_engineering else 1
        ):
            warn(
                f"the values are used as true ones, which differ from engineering ones by up to "
                f'{largest:.0%} here. Set measure = "engineering" to have them converted, or '
                'measure = "true"'
            )
        return test

    def _usable(self, test: Measurement, material: Material) -> Measurement:
        keys = self._keys
        if keys.max_strain is not None:
            beyond = np.abs(test.strain) > require_positive("max_strain", keys.max_strain)
            test = _with_enough_rows(test[: int(beyond.argmax()) if beyond.any() else None])
        elif test.is_isothermal:
            test = before_fracture(test)
            cannot_soften = all(law.traits.stable for law in laws_in(material))
            if cannot_soften and test.timeline.time is None:
                test = before_necking(test)
        if keys.offset is not None:
            offset = require_number("offset", keys.offset)
            test = replace(test, strain=test.strain - offset, offset=offset)
            if offset:  # what comes before it is slack
                test = test[int(np.argmax(first_direction(test) * test.strain >= 0)) :]
        elif test.is_isothermal:
            test = zeroed(_with_enough_rows(test))
        if not test.timeline.columns or (test.is_isothermal and test.timeline.time is None):
            # Rows of zeros are typed, not measured, and would pass for a lack of noise.
            test = test[np.flatnonzero((test.strain != 0) | (test.stress != 0))]
        return _with_enough_rows(test)


def _warn_if_held(material: Material, component: str) -> None:
    """A cell's long fibres do hold its thickness, but nothing holds that of a plain specimen."""
    if material.hypothesis == "plane_strain" and component != "xy" and not cells_in(material):
        warn(
            "in plane strain, the specimen cannot contract in z. If it was free to, as in a usual "
            'tension test, calibrate with hypothesis = "3d"'
        )


def _with_enough_rows(test: Measurement) -> Measurement:
    if len(test.stress) < _FEWEST_ROWS - 1 or not test.peak:
        raise InputError("too few rows under load are left")
    return test


def _is_newest_first(columns: Mapping[str, Floats]) -> bool:
    if "time" in columns:
        return bool((np.diff(columns["time"]) <= 0).all() and np.ptp(columns["time"]))
    sizes = [np.abs(columns[name]) for name in ("strain", "stress")]
    return all(len(v) and v[-1] <= 0.1 * v.max() and v[0] > 0.9 * v.max() for v in sizes)
