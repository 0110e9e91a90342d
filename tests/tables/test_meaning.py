"""A table in other units, orders and headings gives the same answer, or names the column."""

import numpy as np
import openpyxl
import pytest

import jaxrel as jr
from jaxrel.fitting.tables.choice import fit_table
from support import asks

KSI, INCH = 6.894757293168361, 0.0254
PARIS = {"C": 1e-11, "m": 3, "a0": 1e-3, "af": 0.02}
LOADED = PARIS | {"stress_range": 100}
# For each quantity, its headings, with what is written for a value in m, MPa and cycles.
LIVES = {
    "cycles": lambda n: n,
    "Fatigue life (reversals)": lambda n: 2 * n,
    "2Nf": lambda n: 2 * n,
    "log10(N)": np.log10,
    "ln cycles": np.log,
    "Life [kcycles]": lambda n: n / 1e3,
    "N x 10^-5": lambda n: n / 1e5,
    "Cycles to failure (thousands)": lambda n: n / 1e3,
}


def scaled(*pairs):
    return {name: lambda v, unit=unit: v / unit for name, unit in pairs}


def stresses(word):
    return scaled(
        (word, 1),
        (f"{word} [ksi]", KSI),
        (f"{word.upper()}_GPa", 1e3),
        (f"{word} (N/mm\u00b2)", 1),
        (f"{word} in Pa", 1e-6),
    )


SIZES = scaled(("a", 1), ("Crack length, mm", 1e-3), ("2a [in]", INCH / 2), ("depth_um", 1e-6))
INTENSITIES = scaled(
    ("dK", 1),
    ("\u0394K (MPa\u221amm)", 1e-3**0.5),
    ("delta K [ksi sqrt(in)]", KSI * INCH**0.5),
    ("DK N/mm^1.5", 1e-3**0.5),
)
RATES = scaled(
    ("rate", 1),
    ("da/dN [mm/cycle]", 1e-3),
    ("Growth rate (nm/cycle)", 1e-9),
    ("dadN [10^-6 in/cycle]", 1e-6 * INCH),
)
TESTS = np.array([(s, 10 ** (17.8 + e) / s**5) for s in (400, 340, 290) for e in (-0.2, 0, 0.3)]).T


def written(path, seed, *columns):
    """Seed 0 gives the plain table. Others rewrite it, and may add a column that has no use."""
    rng, table = np.random.default_rng(seed), {}
    for k, (forms, values) in enumerate(columns):
        name = list(forms)[(seed + k * (seed // len(forms))) % len(forms)]
        table[name] = forms[name](np.asarray(values, float))
    if seed % 3 == 2:
        table["Temperature"] = rng.normal(20, 1, len(values))
    names = list(rng.permutation(list(table))) if seed else list(table)
    rows = (";".join(f"{table[name][k]:.12e}" for name in names) for k in range(len(values)))
    path.write_text("\n".join([";".join(names), *rows]), encoding="utf-8")
    return names


def grown(key, inputs, **more):
    def answer(path, units):
        model = jr.CrackGrowth(**{key: {"file": path}}, **more, units=units)
        result = jr.estimate(jr.Problem(model, inputs))
        return result.details.get("longest_interval", result.at_mean["life"]), result

    return answer


def fitted(key, model=None, **options):
    def answer(path, units):
        fit = fit_table(path, options, model=model, system=units)
        return (fit.fits["weibull"] if key == "scale" else fit.parameters)[key], fit

    return answer


def curves():
    rows = [
        (
            k,
            n,
            (0.02 ** (1 - m / 2) + (1 - m / 2) * 2e-10 * 12 ** (3 - m + k / 50) * 70**m * n)
            ** (1 / (1 - m / 2)),
        )
        for k, m in enumerate((2.7, 3.2, 3.0))
        for n in range(10_000, 70_000, 10_000)
    ]
    return np.array(rows).T


USES = {
    "spectrum": (
        grown("spectrum", PARIS),
        (stresses("range"), [200, 120, 40]),
        (stresses("mean"), [150, 100, 100]),
        (
            scaled(("cycles", 1), ("Occurrences", 1), ("reversals", 0.5))
            | {"cumulative cycles": np.cumsum},
            [2, 80, 600],
        ),
    ),
    "history": (
        grown("history", PARIS),
        (scaled(("time", 1), ("t [s]", 1), ("Zeit", 1)), range(6)),
        (stresses("stress"), [0, 100, 20, 80, 10, 90]),
    ),
    "law": (
        grown("law", {"a0": 1e-3, "af": 0.02, "stress_range": 100}),
        (INTENSITIES, [2, 10, 40]),
        (RATES, [1e-10, 2e-8, 1e-6]),
    ),
    "geometry": (
        grown("geometry", LOADED),
        (SIZES, [0, 0.01, 0.03]),
        (scaled(("Y", 1), ("beta", 1), ("Geometry factor [-]", 1)), [1.1, 1.4, 2.8]),
    ),
    "threshold": (
        grown("threshold", LOADED | {"R": 0.3}, law="klesnil-lukas"),
        (scaled(("R", 1), ("Stress ratio", 1)), [0, 0.7]),
        ({name.replace("K", "Kth", 1): f for name, f in INTENSITIES.items()}, [5, 2]),
    ),
    "pod": (
        grown("pod", LOADED | {"cycles": 1e6}, risk_limit=0.01, misses="independent"),
        (SIZES, [1e-3, 3e-3, 9e-3]),
        (scaled(("pod", 1), ("Probability of detection (%)", 0.01)), [0.1, 0.6, 0.95]),
    ),
    "lives": (fitted("scale"), (LIVES, TESTS[1])),
    "sn-curve": (fitted("A"), (stresses("stress"), TESTS[0]), (LIVES, TESTS[1])),
    "staircase": (
        fitted("median"),
        (stresses("stress"), [290, 290, 290, 310, 310, 310]),
        (scaled(("runout", 1)) | {"Failed": lambda v: 1 - v}, [1, 1, 0, 1, 0, 0]),
    ),
    "reliability-curve": (
        fitted("shape"),
        (LIVES, [1e5, 2e5, 5e5]),
        (scaled(("reliability", 1), ("Reliability [%]", 0.01)), [0.99, 0.9, 0.4]),
    ),
    "crack-growth": (
        fitted("ln_C_mean", "crack-growth", stress_range=40),
        *zip((scaled(("specimen", 1), ("Test no.", 1)), LIVES, SIZES), curves(), strict=True),
    ),
}


@pytest.mark.parametrize("use", USES)
def test_a_rewritten_table_gives_the_same_answer_or_names_the_column(tmp_path, use):
    (answer, *columns), path = USES[use], tmp_path / "t.csv"
    written(path, 0, *columns)
    right, _ = answer(path, None)
    for seed in range(1, 9):
        names = written(path, seed, *columns)
        for units in ("m MPa", None)[: 1 + seed % 2]:
            try:
                found, result = answer(path, units)
            except jr.InputError as error:
                asked = [question.text for question in error.questions]
                words = ["has no unit", *["states its unit"] * (units is None)]
                assert asked
                assert all(any(word in text for word in words) for text in asked), asked
                continue
            is_named = any(f"'{name}' is used in" in " ".join(result.warnings) for name in names)
            assert (is_named and not units) or found == pytest.approx(right, rel=1e-4), names
            assert all(f"'{name}'" in " ".join(result.notes) for name in names)
            about_table = [text for text in result.warnings if "t.csv" in text]
            assert not units or len(about_table) == ("Temperature" in names), about_table


def life(path, text, key, inputs=PARIS, **keys):
    path.write_text(text, encoding="utf-8")
    return jr.estimate(jr.Problem(jr.CrackGrowth(**{key: {"file": path, **keys}}), inputs))


@pytest.mark.parametrize(
    "text",
    [
        "time,stress\n0,0 MPa\n1,0.1 GPa\n2,0 MPa",
        "time,stress\ns,GPa\n0,0\n1,0.1\n2,0",
        "Smax,Smin,cycles\n100,0,5\n50,0,0",
        "min,max,range,R,cycles\n0,100,100,0,5",
        "amplitude,max,count\n50,100,5",
        "Rig 4; units: s and GPa\ntime,stress\n0,0\n1,0.1\n2,0",
        "time,stress,unit\n0,0,GPa\n1,0.1,GPa\n2,0,GPa",
        "A bar of 60 ksi steel\ntime,stress\n0,0\n1,100\n2,0",
    ],
)
def test_loads_of_100_mpa(tmp_path, text):
    result = life(tmp_path / "t.csv", text, "history" if "time" in text else "spectrum")
    assert result.at_mean["life"] == pytest.approx(881834.145)
    assert not result.warnings


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("history", "time,stress\n0,NaN\n1,NaN\n2,NaN\n3,0\n4,100", "line 2, 'stress'"),
        ("history", "time,temperature\n0,20\n1,90", "no column is named load"),
        ("history", "time,stress [mm]\n0,20\n1,90", "cannot be converted"),
        ("history", "stress 1,stress 2\n0,20\n1,90", "could each be"),
        ("spectrum", "min,max,range,cycles\n0,100,50,5", "does not agree"),
        ("spectrum", "range,cumulative cycles\n9,5\n8,9\n7,2", "rises and falls"),
        ("geometry", "a/W,Y\n0,1\n0.5,2", "divided by the width"),
        ("geometry", "Y,time\n1,1\n2,2", "no column is named a"),
    ],
)
def test_refusals(tmp_path, key, text, message):
    with pytest.raises(jr.InputError, match=message):
        life(tmp_path / "t.csv", text, key, LOADED if key == "geometry" else PARIS)


def test_columns_settle_anything_by_hand(tmp_path):
    path, text = tmp_path / "t.csv", "time,CH1,CH2\n0,0,5\n1,0.1,6\n2,0,7"
    result = life(path, text, "history", columns={"load": "CH1 [GPa]", "ignore": "CH2"})
    assert (result.at_mean["life"], result.warnings) == (pytest.approx(881834.145), [])
    assert life(path, text, "history", columns={"load": "CH1 [GPa]", "ignore": 3}).warnings == []
    with asks("is 'CH1' the load?"):
        life(path, "time,CH1\n0,0\n1,100", "history")
    with asks("'corrected' in its heading"):
        life(path, "corrected stress\n0\n100", "history")


def test_sizes_over_the_width(tmp_path):
    ratio = life(tmp_path / "t.csv", "a/W,Y\n0,1\n0.5,2", "geometry", LOADED | {"width": 0.05})
    plain = life(tmp_path / "t.csv", "a,Y\n0,1\n0.025,2", "geometry", LOADED)
    assert ratio.at_mean["life"] == pytest.approx(plain.at_mean["life"])


def test_an_error_cell_in_a_workbook_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for cell in ("cycles", 100, "#DIV/0!", 300, 400, "#N/A"):
        book.active.append([cell])
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(jr.InputError, match="line 3, 'cycles': '#DIV/0!'"):
        fit_table(tmp_path / "t.xlsx", {})


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("time,censor code,quantity\n10,F,1\n20,F,2\n35,F,1\n80,C,3", []),
        ("failures,run-outs\n10,80\n20,80\n20,80\n35,", []),
        ("hours,failed,suspended\n10,1,0\n20,2,0\n35,1,0\n80,0,3", []),
        ("start,end,count\n10,10,1\n20,20,2\n35,35,1\n80,,3", []),
        ("duration,event_observed\n10,1\n20,1\n20,1\n35,1\n80,0\n80,0\n80,0", []),
        ("life,zz\n10,a\n20,a\n20,a\n35,a\n80,b\n80,b\n80,b", ["runout=zz=b"]),
    ],
)
def test_ways_to_write_run_outs(tmp_path, text, flags):
    (tmp_path / "t.csv").write_text(text)
    right = jr.fit_distribution([10, 20, 35, 80], [0, 0, 0, 1], counts=[1, 2, 1, 3])
    found = fit_table(tmp_path / "t.csv", {}, columns=flags)
    assert found.fits["weibull"]["scale"] == pytest.approx(right.fits["weibull"]["scale"])
    assert "3 run-outs" in found.notes[-1]
    assert not any("t.csv" in text for text in found.warnings)
    if flags:
        with asks("'zz' sets some rows apart"):
            fit_table(tmp_path / "t.csv", {})


def test_growth_rates_are_not_crack_curves(tmp_path):
    (tmp_path / "t.csv").write_text("dK,da/dN\n5,1e-9\n10,1e-8\n20,1e-7")
    with pytest.raises(jr.InputError, match="crack sizes against cycles"):
        fit_table(tmp_path / "t.csv", {"stress_range": 50}, model="crack-growth")


@pytest.mark.parametrize("last", ["60 MPa", "30 MPa amplitude", "30 MPa amp"])
def test_wide_crack_curves_at_several_stresses(tmp_path, last):
    label, cycles, sizes = curves()
    right = jr.fit_crack_growth(
        [(sizes[label == k], cycles[label == k]) for k in range(3)], stress_range=[40, 50, 60]
    )
    rows = np.c_[cycles[:6], 1e3 * sizes.reshape(3, 6).T]
    head = f"N,a [mm] at 40 MPa,a [mm] at 50 MPa,a [mm] at {last}"
    np.savetxt(tmp_path / "t.csv", rows, delimiter=",", header=head, comments="")
    found = fit_table(tmp_path / "t.csv", {}, model="crack-growth")
    assert found.parameters == pytest.approx(right.parameters, rel=1e-5)


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("law", "dK [MPa\u221am],da/dN [mm/kcycle]\n1,1e-5\n100,10"),
        ("law", "dK [MPa m-1/2],da/dN [mm/10^6 cycles]\n1,1e-2\n100,1e4"),
        ("law", "R,dK,da/dN\n0,1,1e-11\n0,100,1e-5\n0.5,1,2e-11\n0.5,100,2e-5"),
        ("spectrum", "\u0394\u03c3/2,Lastspiele\n50,10"),
        ("spectrum", "Stress range (R=0) [MPa],cycles\n100,10"),
    ],
)
def test_arithmetic_in_a_heading(tmp_path, key, text):
    inputs = PARIS if key == "spectrum" else {"a0": 1e-3, "af": 0.02, "stress_range": 100}
    result = life(tmp_path / "t.csv", text, key, inputs)
    assert (result.at_mean["life"], result.warnings) == (pytest.approx(881834.145), [])


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("Stress/10\n0\n100", "'/10' in its heading"),
        ("Force\n0\n100", "is no stress"),
        ("Pressure [bar]\n0\n100", "is no stress"),
        ("Moment [Nm]\n0\n100", "is no stress"),
        ("# units: s, ksi\ntime,stress\n0,0\n1,100", "states its unit"),
    ],
)
def test_what_is_not_understood_is_named(tmp_path, text, told):
    with asks(told):
        life(tmp_path / "t.csv", text, "history")


def test_a_column_without_a_unit_beside_one_that_is_converted(tmp_path):
    with asks("'min' has no unit"):
        life(tmp_path / "t.csv", "max [GPa],min,cycles\n0.1,0.01,5", "spectrum")


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        ("2Nf", 0.5),
        ("2N", 0.5),
        ("Cycles (000s)", 1e3),
        ("Lastspiele in Tsd.", 1e3),
        ("N E+03", 1e3),
    ],
)
def test_one_column_of_lives(tmp_path, heading, unit):
    np.savetxt(tmp_path / "t.csv", TESTS[1] / unit, header=heading, comments="")
    found = fit_table(tmp_path / "t.csv", {}).fits["lognormal"]["mu"]
    assert found == pytest.approx(np.log(TESTS[1]).mean())


def test_a_radius_is_turned_into_the_size_of_a_defect(tmp_path):
    radii = np.random.default_rng(0).gumbel(80, 20, 20)
    np.savetxt(tmp_path / "t.csv", radii, header="Radius [um]", comments="")
    found = fit_table(tmp_path / "t.csv", {"volume": 5, "data": "largest"}, model="defects")
    right = jr.fit_defects(radii * np.pi**0.5, data="largest")
    assert found.parameters == pytest.approx(right.parameters, rel=1e-5)


def test_crack_curves_in_other_lengths(tmp_path):
    cycles = np.arange(8) * 1e4
    sizes = (0.01**-0.5 - 3e-5 * cycles) ** -2

    def fitted(heading, values, options, **choices):
        lives = (cycles * (1 + k / 9) * (1 + k * k * cycles / 1e7) for k in range(4))
        table = np.vstack([np.c_[k + 0 * own, own, values] for k, own in enumerate(lives)])
        header = f"specimen,cycles,{heading}"
        np.savetxt(tmp_path / "t.csv", table, delimiter=",", header=header, comments="")
        return fit_table(
            tmp_path / "t.csv", {"stress_range": 100} | options, model="crack-growth", **choices
        )

    in_mm = fitted("a [in]", sizes / 0.0254, {}, system="mm MPa")
    assert not any("m/cycle" in text for text in in_mm.notes)
    ratios, plain = fitted("a/W", sizes / 0.1, {"width": 0.1}), fitted("a [m]", sizes, {})
    assert plain.parameters
    assert ratios.parameters == pytest.approx(plain.parameters)
