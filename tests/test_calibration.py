"""Calibration, on curves from closed forms and from one-dimensional integrations."""

import json
import tomllib
import warnings

import numpy as np
import pytest
from helpers import run_python
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

import fe2
from fe2._calibration.noise import estimate_noise
from fe2._files.curves import read_curve

E, NU = 70e3, 0.3
TRUTH = {"E": E, "strength": 200.0, "gain": 100.0, "rate": 80.0}
RANGES = {"E": (40e3, 120e3), "strength": (50, 400), "gain": (0, 300), "rate": (10, 300)}
CASE = """# The alloy
test = [{ file = "curve.csv", component = "xx"KEYS }]

[parameters]
strength = { range = [50.0, 400.0] }  # MPa
hardening = { range = [0.0, 9000.0] }

[material]
type = "j2"
E = 70e3
nu = 0.3
yield_stress = "$strength"
hardening = "$hardening"
"""


def voce_curve(strain, E=E, strength=200.0, gain=100.0, rate=80.0):
    plastic = np.linspace(0, 0.1, 20_001)
    stress = strength + gain * (1 - np.exp(-rate * plastic))
    return np.interp(strain, [-1, 0, *(plastic + stress / E)], [-E, 0, *stress])


def bilinear(strain, strength=200.0, hardening=2000.0, modulus=E):
    plastic = np.maximum(modulus * strain - strength, 0) / (modulus + hardening)
    return modulus * (strain - plastic)


def voce_law(E, strength, gain, rate, **options):
    return fe2.J2(E=E, nu=NU, yield_stress=strength, voce=[gain, rate], **options)


def linear_law(strength=200.0, hardening=2000.0, E=E, **options):
    return fe2.J2(E=E, nu=NU, yield_stress=strength, hardening=hardening, **options)


LINEAR = fe2.Family(linear_law, {"strength": (50, 400), "hardening": (0, 9000)})
STRAIN = np.linspace(0, 0.02, 101)


def noisy(values, deviation, seed=0):
    return values + deviation * np.random.default_rng(seed).normal(size=len(values))


def fitted(family, *tests, **columns):
    """The report, and the text of all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        report = fe2.calibrate(family, [{"component": "xx"} | t for t in tests or [columns]])
    assert all(warning.category is fe2.AccuracyWarning for warning in caught)
    return report, "\n".join(str(warning.message) for warning in caught)


def assert_finds(report, rel, **truth):
    assert report["fits"] and report["converged"] and not report["undetermined"], report
    for name, value in truth.items():
        entry = report["parameters"][name]
        assert entry["value"] == pytest.approx(value, rel=rel), name
        assert abs(entry["value"] - value) < 4 * entry["deviation"] < 4 * rel * value, name


def write_case(folder, keys="", header="Strain,Stress", strain=STRAIN, stress=None):
    stress = bilinear(STRAIN) if stress is None else stress
    rows = np.column_stack([strain, stress])
    np.savetxt(folder / "curve.csv", rows, delimiter=",", header=header, comments="")
    (folder / "alloy.toml").write_text(CASE.replace("KEYS", keys))


def test_values_and_deviations_are_those_of_a_closed_form_fit():
    stress = noisy(voce_curve(STRAIN), 1.0)
    report, said = fitted(fe2.Family(voce_law, RANGES), strain=STRAIN, stress=stress)
    values, covariance = curve_fit(voce_curve, STRAIN, stress, list(TRUTH.values()))
    assert not said
    for name, value, deviation in zip(TRUTH, values, np.sqrt(np.diag(covariance)), strict=True):
        assert report["parameters"][name]["value"] == pytest.approx(value, abs=0.3 * deviation)
        assert report["parameters"][name]["deviation"] == pytest.approx(deviation, rel=0.2)


@pytest.mark.parametrize("kind", ["constant", "proportional", "filtered"])
def test_the_weights_give_deviations_that_cover_the_truth(kind):
    """On a linear model, where a draw is cheap. benchmarks/calibration.py does the whole fit."""
    x = np.linspace(0.01, 1, 200)
    model = np.column_stack([np.minimum(x, 0.2), np.maximum(x - 0.2, 0)])
    exact = model @ [5.0, 0.5]
    random = np.random.default_rng(1)
    scores = []
    for _ in range(100):
        noise = 0.003 * random.normal(size=len(x) + 3)
        noise = np.convolve(noise, [0.5] * 4, "valid") if kind == "filtered" else noise[3:]
        measured = exact + noise * (exact if kind == "proportional" else 1)
        weights = np.ones(len(x))
        for _ in range(2):
            inverse = np.linalg.pinv(weights[:, None] * model)
            stress = model @ inverse @ (weights * measured)
            leverage = np.einsum("ij,ji->i", weights[:, None] * model, inverse)
            weights = estimate_noise(measured - stress, stress, 0 * x, leverage).weights
        inverse = np.linalg.pinv(weights[:, None] * model)
        scores.append(inverse @ (weights * (measured - exact)) / np.linalg.norm(inverse, axis=1))
    assert np.std(scores, axis=0) == pytest.approx(1, abs=0.2)


def test_a_noisy_test_does_not_spoil_a_clean_one():
    many = np.linspace(0, 0.03, 2000)
    shear = bilinear(many, 200 / 3**0.5, 2000 / 3, E / 2.6)
    report, _ = fitted(
        LINEAR,
        {"strain": STRAIN, "stress": noisy(bilinear(STRAIN), 0.1)},
        {"strain": many, "stress": noisy(shear, 5.0), "component": "xy"},
    )
    assert_finds(report, 3e-3, strength=200, hardening=2000)


@pytest.mark.parametrize("hypothesis", ["plane_strain", "3d"])
def test_other_hypotheses(hypothesis):
    family = fe2.Family(lambda **v: linear_law(**v, hypothesis=hypothesis), LINEAR.ranges)
    shear = bilinear(STRAIN, 200 / 3**0.5, 2000 / 3, E / 2.6)
    component = "yz" if hypothesis == "3d" else "xy"
    report, _ = fitted(family, strain=STRAIN, stress=shear, component=component)
    assert_finds(report, 2e-3, strength=200, hardening=2000)


def test_tension_of_a_law_in_plane_strain_is_warned_of():
    family = fe2.Family(
        lambda E: fe2.Elastic(E=E, nu=NU, hypothesis="plane_strain"), {"E": (4e4, 9e4)}
    )
    report, said = fitted(family, strain=STRAIN, stress=E * STRAIN)
    assert_finds(report, 1e-3, E=E * (1 - NU**2))
    assert "cannot contract" in said


def test_the_angle_of_an_off_axis_specimen(tmp_path):
    cos, sin = np.cos(np.pi / 6), np.sin(np.pi / 6)
    compliance = cos**4 / 140e3 + sin**4 / 10e3 + (1 / 5e3 - 2 * 0.3 / 140e3) * (cos * sin) ** 2
    (tmp_path / "ply.toml").write_text(
        "parameters.turn.range = [10.0, 45.0]\n"
        'material = { type = "orthotropic", angle = "$turn", E1 = 140e3, E2 = 10e3, nu12 = 0.3, '
        "G12 = 5e3 }"
    )
    report, _ = fitted(tmp_path / "ply.toml", strain=STRAIN, stress=STRAIN / compliance)
    assert_finds(report, 1e-3, turn=30)


def test_cycles_with_a_strain_that_jitters():
    strain = fe2.linear_path([0.01, -0.01, 0.01], [600, 1200, 1200])
    stress = np.zeros(len(strain))
    back = 0.0
    for row in range(1, len(strain)):  # Prager's rule, with a modulus of 3000
        trial = stress[row - 1] + E * (strain[row] - strain[row - 1])
        flow = np.sign(trial - back) * max(abs(trial - back) - 200, 0) / (E + 3000)
        stress[row] = trial - E * flow
        back += 3000 * flow
    family = fe2.Family(
        lambda E, strength, C: linear_law(strength, 0, E, backstress=[[C, 0]]),
        {"E": (5e4, 9e4), "strength": (50, 400), "C": (100, 9000)},
    )
    report, said = fitted(family, strain=noisy(strain, 4e-5, 1), stress=noisy(stress, 1.0))
    assert_finds(report, 0.01, E=E, strength=200, C=3000)
    assert not said


def test_a_toe_a_spike_necking_and_fracture_are_left_out():
    strain = np.linspace(0, 0.03, 1500)
    slack = 0.001
    stress = np.where(strain < 2 * slack, E * strain**2 / (4 * slack), bilinear(strain - slack))
    stress -= 2e6 * np.maximum(strain - 0.025, 0) ** 2
    stress[-20:] = 2
    stress[700] += 60
    family = fe2.Family(linear_law, LINEAR.ranges | {"E": (4e4, 9e4)})
    report, said = fitted(family, strain=strain, stress=noisy(stress, 0.5))
    assert_finds(report, 0.01, E=E, strength=200, hardening=2000)
    assert report["tests"][0]["offset"] == pytest.approx(slack, rel=0.01)
    assert all(word in said for word in ("toe", "spikes", "necking", "fracture"))


@pytest.mark.parametrize("offset", [-3e-4, 2e-3])
def test_a_preload_or_a_gauge_that_was_not_zeroed(offset):
    strain = STRAIN + 3e-4 * (offset < 0)
    report, said = fitted(LINEAR, strain=strain + offset, stress=noisy(bilinear(strain), 0.3))
    assert_finds(report, 0.01, strength=200, hardening=2000)
    assert report["tests"][0]["offset"] == pytest.approx(offset, rel=0.02) and "offset" in said


def test_engineering_values_are_converted_on_request():
    strain = np.linspace(0, 0.15, 300)
    columns = {"strain": np.expm1(strain), "stress": bilinear(strain) / np.exp(strain)}
    report, said = fitted(LINEAR, **columns, measure="engineering")
    assert_finds(report, 2e-3, strength=200, hardening=2000)
    assert not said and "measure" in fitted(LINEAR, **columns)[1]


def test_compression_of_either_sign(tmp_path):
    class Uneven(fe2.Material):
        def __init__(self, ratio):
            self.ratio = ratio

        def update(self, strain, state):
            moduli = np.where(strain < 0, self.ratio * E, E)
            return fe2.Response(moduli * strain, moduli[:, :, None] * np.eye(3), state)

    family = fe2.Family(Uneven, {"ratio": (1, 2)})
    stress = 1.3 * E * STRAIN
    write_case(tmp_path, header="Compressive strain,Compressive stress", stress=stress)
    for test in (
        {"strain": -STRAIN, "stress": -stress},
        {"strain": STRAIN, "stress": -stress, "compression": True},
        {"file": tmp_path / "curve.csv"},
    ):
        assert_finds(fitted(family, test)[0], 1e-3, ratio=1.3)
    with pytest.raises(fe2.InputError, match="opposite signs"):
        fitted(family, strain=STRAIN, stress=-stress)


def test_a_viscous_law_at_two_rates():
    def curve(rate):
        def slope(_, stress):
            return E * (1 - (np.maximum(stress - 200, 0) / 300) ** 4 / rate)

        ends = 0, STRAIN[-1]
        return solve_ivp(slope, ends, [0.0], "Radau", STRAIN, rtol=1e-8, max_step=1e-4).y[0]

    family = fe2.Family(
        lambda strength, K: linear_law(strength, 0, norton=[K, 4]),
        {"strength": (50, 400), "K": (50, 900)},
    )
    slow = {"strain": STRAIN, "stress": noisy(curve(1e-4), 0.5), "strain_rate": 1e-4}
    fast = {"strain": STRAIN, "stress": noisy(curve(1e-2), 0.5, 1), "time": STRAIN / 1e-2}
    assert_finds(fitted(family, slow, fast)[0], 0.01, strength=200, K=300)
    with pytest.raises(fe2.InputError, match="depends on the time"):
        fitted(family, strain=STRAIN, stress=slow["stress"])


def test_relaxation_over_decades():
    time = np.concatenate([[0, 0], np.geomspace(0.01, 1000, 80)])
    strain = np.append(0, np.full(81, 0.01))
    stress = 3000 * strain * (1 - 0.7 * (1 - np.exp(-time / 5)))
    family = fe2.Family(
        lambda g, tau: fe2.Viscoelastic(E=3000, nu=NU, prony=[[g, g, tau]]),
        {"g": (0.05, 0.95), "tau": (0.01, 1000)},
    )
    report, said = fitted(family, strain=strain, stress=noisy(stress, 0.05), time=time)
    assert_finds(report, 0.02, g=0.7, tau=5)
    assert not said


def test_a_bar_that_is_held_and_cooled():
    temperature = np.linspace(200, 20, 60)
    stress = bilinear(2.3e-5 * (200 - temperature))
    family = fe2.Family(lambda alpha: linear_law(expansion=alpha), {"alpha": (5e-6, 5e-5)})
    report, _ = fitted(
        family, strain=0 * stress, stress=noisy(stress, 0.5), temperature=temperature
    )
    assert_finds(report, 0.01, alpha=2.3e-5)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_values_that_only_act_together(noise):
    ranges = {"a": (5, 40), "b": (5, 40), "hardening": (0, 9000)}
    family = fe2.Family(lambda a, b, hardening: linear_law(a * b, hardening), ranges)
    report, said = fitted(family, strain=STRAIN, stress=noisy(bilinear(STRAIN), noise))
    a, b, hardening = report["parameters"].values()
    assert report["together"] == [["a", "b"]] and report["undetermined"] == ["a", "b"]
    assert a["value"] * b["value"] == pytest.approx(200, rel=0.01) and a["deviation"] > 35
    assert hardening["value"] == pytest.approx(2000, abs=3 * hardening["deviation"])
    assert hardening["deviation"] < 40 and "a and b only act together" in said


@pytest.mark.parametrize("seed", range(3))
def test_an_elastic_curve_says_nothing_of_the_strength(seed):
    family = fe2.Family(linear_law, {"E": (4e4, 9e4), "strength": (50, 400)})
    report, said = fitted(family, strain=STRAIN / 10, stress=noisy(E * STRAIN / 10, 1.0, seed))
    assert report["undetermined"] == ["strength"] and "cannot determine strength" in said
    assert report["parameters"]["E"]["value"] == pytest.approx(E, rel=5e-3)


def test_a_bound_and_a_wrong_law_are_named():
    family = fe2.Family(linear_law, {"strength": (50, 400), "hardening": (0, 1000)})
    report, said = fitted(family, strain=STRAIN, stress=noisy(voce_curve(STRAIN), 1.0))
    assert report["at_bound"] == ["hardening"] and not report["fits"]
    assert report["parameters"]["hardening"]["value"] == 1000
    assert "hardening ends at a bound" in said and "does not fit" in said


def test_minima_that_fit_as_well_and_values_that_fail():
    def law(x):
        if x > 2.5:
            raise fe2.ConvergenceError("too far")
        return linear_law(100 + 100 * x**2)

    report, said = fitted(fe2.Family(law, {"x": (-2, 4)}), strain=STRAIN, stress=bilinear(STRAIN))
    values = report["parameters"]["x"]["value"], report["alternatives"][0]["x"]
    assert sorted(values) == pytest.approx([-1, 1], abs=1e-3) and "fit as well" in said


def test_only_the_result_s_own_warnings_are_passed_on():
    class Wary(fe2.Elastic):
        def update(self, strain, state):
            modulus = self.elastic_stiffness[0, 0] * (1 - NU**2)
            warnings.warn(f"solved with {modulus:.0e}", fe2.AccuracyWarning, stacklevel=1)
            return super().update(strain, state)

    family = fe2.Family(lambda E: Wary(E=E, nu=NU), {"E": (1e4, 9e4)})
    _, said = fitted(family, strain=STRAIN, stress=E * STRAIN)
    assert set(said.splitlines()) == {"solved with 7e+04"}


def test_the_geometry_of_a_cell():
    """Layers in series, whose compliances add up if there is no lateral contraction."""

    def cell(share):
        points = [[x, y] for y in (0, 1) for x in (0, share, 1)]
        regions = {"inclusion": [0], "host": [1]}
        layers = fe2.Mesh(points, [[[0, 1, 4, 3], [1, 2, 5, 4]]], regions=regions)
        laws = {"inclusion": fe2.Elastic(E=1e3, nu=0), "host": fe2.Elastic(E=1e4, nu=0)}
        return fe2.Cell(layers, laws, boundary="periodic")

    stress = noisy(STRAIN / (0.3 / 1e3 + 0.7 / 1e4), 0.2)
    report, _ = fitted(fe2.Family(cell, {"share": (0.1, 0.9)}), strain=STRAIN, stress=stress)
    assert_finds(report, 0.01, share=0.3)


@pytest.mark.parametrize(
    "text",
    [
        "0.001,70\n0.002,140\n",
        "Strain [%],Stress [MPa]\n0.1,70\n0.2,140\n",
        "stress_MPa\tstrain_percent\n70\t0.1\n140\t0.2\n",
        "# strain (microstrain) stress (MPa)\n1000 70\n2000 140\n",
        "Dehnung;Spannung\n%;N/mm²\n0,1;70,0\n0,2;140,0\n",
        "Specimen,A 1\nSize,10,2\nArea,20,20\n\n"
        "Time,Force,Displacement,Tensile strain,Tensile stress,"
        'Transverse strain\n(s),(N),(mm),(%),(MPa),(%)\n"1","9","2","0.1","70","-0.03"\n'
        '"2","9","3","0.2","140","-0.06"\nMean,9,2,0.15,105,0\n',
        "step,eps_xx,eps_yy,gamma_xy,sig_xx,sig_yy,sig_xy\n1,1e-3,-3e-4,0,70,0,0\n2,2e-3,0,0,140,0,0\n",
    ],
)
@pytest.mark.filterwarnings("ignore::fe2.AccuracyWarning")
def test_curves_as_laboratories_save_them(tmp_path, text):
    (tmp_path / "curve.txt").write_text(text)
    curve = read_curve(tmp_path / "curve.txt", "xx", {"strain": None, "stress": None}, {})
    assert curve.columns["strain"] == pytest.approx([0.001, 0.002])
    assert curve.columns["stress"] == pytest.approx([70, 140])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"strain": 100 * STRAIN}, ["reaches 2", "strain_scale"]),
        ({"stress": bilinear(STRAIN) / 1e3}, ["slope of 70", "stress_scale = 1e3"]),
        ({"stress": bilinear(STRAIN) * 1e6}, ["stress_scale = 1e-6"]),
        ({"stress": bilinear(STRAIN) / 6.895}, ["ksi"]),
        ({"header": "Displacement [mm],Force [N]"}, ["no column is known as the strain"]),
        ({"header": "Shear strain,Shear stress"}, ["no column is known as the strain xx"]),
        ({"keys": ", stres = 2"}, ["Did you mean 'stress'"]),
    ],
)
def test_doubtful_curves_are_refused(tmp_path, refused, change, words):
    write_case(tmp_path, **change)
    refused(["calibrate", "alloy.toml", "-q"], *words)


def test_the_command_writes_a_case_that_runs(tmp_path, cli, refused):
    keys = ", strain = 1, stress = 'Force', strain_scale = 0.02, stress_scale = 50"
    write_case(tmp_path, keys, "Travel [mm],Force [kN]", 50 * STRAIN, bilinear(STRAIN) / 50)
    done = cli("calibrate", "alloy.toml", "-o", "out/a", "--set", "hardening=2000")
    assert done.code == 0 and "warning" not in done.err, done
    report = json.loads((tmp_path / "out/a/calibration.json").read_text())
    assert_finds(report, 1e-3, strength=200)
    text = (tmp_path / "out/a/calibrated.toml").read_text()
    case = tomllib.loads(text)
    assert "# The alloy\n" in text and "}  # MPa\n" in text
    assert case["parameters"]["hardening"] == {"range": [0, 9000], "value": 2000}
    assert case["test"][0]["file"] == "../../curve.csv"
    assert cli("properties", "out/a/calibrated.toml", "-o", "p").code == 0
    properties = json.loads((tmp_path / "p/properties.json").read_text())
    assert properties["yield_stress"]["sig_xx"] == pytest.approx(204, rel=2e-3)
    refused(["calibrate", "out/a/calibrated.toml"], "nothing to calibrate")

    assert cli("calibrate", "alloy.toml", "-o", "out/a").code == 0
    assert (tmp_path / "out/a/earlier-1/calibrated.toml").read_text() == text
    (tmp_path / "out/a/calibrated.toml").write_text("# mine")
    refused(["calibrate", "alloy.toml", "-o", "out/a", "--overwrite"], "in the way")


def test_two_ranks_find_the_same(tmp_path):
    write_case(tmp_path, stress=noisy(bilinear(STRAIN), 1.0))
    done = run_python("-m", "fe2", "calibrate", "alloy.toml", "-o", "two", ranks=2, cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("strength") == 1, done.stderr
    on_two = json.loads((tmp_path / "two/calibration.json").read_text())
    assert on_two["parameters"] == fe2.calibrate(tmp_path / "alloy.toml")["parameters"]


@pytest.mark.parametrize("seed", range(8))
def test_an_elastic_curve_determines_no_yield_stress(seed):
    ranges = {"E": (30e3, 250e3), "strength": (100.0, 600.0), "hardening": (0.0, 5000.0)}
    strain = np.linspace(0, 0.003, 60)
    stress = noisy(E * strain, 0.8, seed)
    report, _ = fitted(fe2.Family(linear_law, ranges), strain=strain, stress=stress)
    assert report["undetermined"] == ["strength", "hardening"]


def test_a_scale_leaves_tensor_shear_to_be_doubled(tmp_path):
    (tmp_path / "curve.csv").write_text("eps_xy,sig_xy\n0,0\n1,10\n2,20\n")
    choices = {"strain": None, "stress": None}
    curve = read_curve(tmp_path / "curve.csv", "xy", choices, {"strain": 0.01})
    assert curve.columns["strain"].tolist() == [0, 0.02, 0.04]
