"""Tables of stress with several steps or instances, and Abaqus/CAE's text report."""

import numpy as np
import pytest

from fe.made import fuzz
from jaxrel.core.errors import InputError
from jaxrel.fe.reading import inspect, read_stress
from support import asks

NAMES = ["S11", "S22", "S33", "S12", "S13", "S23"]
ROWS = [(element, point) for element in (1, 2) for point in (1, 2, 3, 4)]
FRAMES = [("Pull", 1, 50), ("Pull", 2, 100), ("Push", 1, -70)]


def as_csv(frames):
    header = "Step,Frame,Part Instance Name,Element Label,IntPt," + ",".join(
        f"S-{n}" for n in NAMES
    )
    lines = [
        f"{step},Increment {k}: Step Time = 1.0,{part},{element},{point},{s},2,3,4,6,5,{size}"
        for step, k, s in frames
        for part, size in (("ARM-1", 10), ("ARM-2", 30))
        for element, point in ROWS
    ]
    return "\n".join([f"{header},IVOL", *lines, ""])


def as_report(frames):
    lines = []
    for step, k, s in frames:
        lines += ["*" * 80, "Field Output Report, written Mon Jan 05 10:00:00 2026", "Source 1"]
        lines += ["   ODB: C:/job.odb", f"   Step: {step}", f"   Frame: Increment {k}: Time = 1"]
        for part, size in (("ARM-1", 10), ("ARM-2", 30)):
            lines += ["", f"Field Output reported at integration points for part: {part}", ""]
            names = [*(f"S.{name}" for name in NAMES), "IVOL"]
            lines.append("   Element Label  Int" + "".join(f"{name:>16}" for name in names))
            lines += ["                   Pt" + "          @Loc 1" * 7, "-" * 140]
            values = "".join(f"{value:16.5E}" for value in (s, 2, 3, 4, 6, 5, size))
            lines += [f"{element:16}{point:5}{values}" for element, point in ROWS]
            lines += ["", f"  Minimum {values}", "      At Element     1", f"  Total {values}"]
    return "\n".join([*lines, ""])


@pytest.mark.parametrize(("name", "writer"), [("a.csv", as_csv), ("a.rpt", as_report)])
def test_frames_and_instances(name, writer, tmp_path):
    path = tmp_path / name
    path.write_text(writer(FRAMES[:2]))
    field = read_stress(path)
    assert (field.volume(), field.warnings) == (320, ())
    np.testing.assert_array_equal(field.values, [[100, 2, 3, 4, 5, 6]] * 16)
    assert {name: ids.tolist() for name, ids in field.sets.items()} == {
        "ARM-1": [1, 2],
        "ARM-2": [11, 12],
    }
    fuzz(path, lambda damaged: read_stress(damaged).values, 80)

    path.write_text(writer(FRAMES))
    with asks("3 steps with different load cases"):
        read_stress(path)
    assert (read_stress(path, step=1).values[0, 0], inspect(path)["steps"]) == (50, 3)

    path.write_text(writer(FRAMES[:1] * 2))
    with pytest.raises(InputError, match="the same point of the same element"):
        read_stress(path)


@pytest.mark.parametrize(
    ("text", "volume", "steps", "warned"),
    [
        ("element,evol,stress\n1,80,5\n1,80,6\n2,40,7", 120, 1, ""),
        ("intpt,evol,stress\n1,80,5\n2,80,6\n1,80,7\n2,80,7", 160, 1, ""),
        ("element,evol,stress\n1,90,5\n1,90,6\n1,90,7", 90, 1, ""),
        ("element,volume,stress\n1,80,5\n1,80,6", 160, 1, ""),
        ("time,volume,stress\n1,80,5\n1,40,6\n2,80,10\n2,40,12", 120, 2, ""),
        ("time,volume,stress\n1,80,5\n2,40,6\n3,80,10", 200, 1, "'time' is not used"),
        ("load case,volume,stress\nA,80,5\nB,80,10", 80, 2, "different load cases"),
        ("step,volume,stress\nA,80,5\na.,40,5\nB,80,10", 80, 2, "another has 2"),
        ("case,element,volume,stress\nA,1,80,5\nB,2,40,10", 120, 1, ""),
        ("v,stress\n80,5", 80, 1, "Is 'v' the volume?"),
        ("V [mm3],u,stress\n80,1,5", 80, 1, "'u' is not used"),
    ],
)
def test_what_a_row_stands_for(text, volume, steps, warned, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    found = inspect(tmp_path / "a.csv")
    assert (found["volume"], found["steps"]) == (volume, steps)
    assert bool(found["warnings"]) == bool(warned)
    assert warned in "".join(found["warnings"])


def wrapped(frame):
    """A report whose rows are wider than its page."""

    def lines(lead, cells):
        both = [*lead, *cells[:5]], ["", "", *cells[5:]]
        return ["".join(f"{cell:>16}" for cell in line) for line in both]

    names = lines(["Element", "Int"], ["IVOL", *(f"S.{name}" for name in NAMES)])
    header = zip(names, lines(["Label", "Pt"], ["@Loc 1"] * 7), ["-" * 80] * 2, strict=True)
    rows = [lines([k, 1], ["500.", "1.", "2.", "3.", "4.", "6.", "5."]) for k in (1, 2)]
    top = f"Frame: {frame}\nField Output reported at integration points for part: A-1"
    return "\n".join([top, *(line for group in (*header, *rows) for line in group), ""])


def test_rows_that_wrap(tmp_path):
    (tmp_path / "a.rpt").write_text(wrapped("Increment 1: Step Time = 1.000"))
    field = read_stress(tmp_path / "a.rpt")
    assert (field.volume(), field.values.tolist()) == (1000, [[1, 2, 3, 4, 5, 6]] * 2)


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        ("Mode         1: Value =  1.2E+06 Freq =   176.84     (cycles/time)", "buckling mode"),
        ("Increment      3: Frequency =    20.00", "harmonic"),
    ],
)
def test_frames_that_are_no_load(frame, words, tmp_path):
    (tmp_path / "a.rpt").write_text(wrapped(frame))
    with asks(words):
        read_stress(tmp_path / "a.rpt")
