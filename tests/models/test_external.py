import json
import shutil
import subprocess
import sys
import time

import psutil
import pytest
from scipy import stats

import jaxrel as jr
from jaxrel.models.external.outputs import Output, abaqus_table
from support import needs

SOLVER = """import json, pathlib, sys
load, size = map(float, open("deck.txt").read().split())
with open(sys.argv[1], "a") as log:
    log.write(f"{load} {size}\\n")
if load > 130:
    sys.exit("diverged")
print(f"PEAK STRESS {load / size:.4E}".replace("E+", "D+"))
pathlib.Path("out.json").write_text(json.dumps({"runs": [{"s": load / size}]}))
"""
INPUTS = {
    "load": jr.LogNormal(mu=4.5, sigma=0.06),
    "size": jr.LogNormal(mu=0, sigma=0.08),
    "R": jr.LogNormal(mu=4.75, sigma=1e-4),
}


@pytest.fixture
def solver(tmp_path):
    (tmp_path / "solver.py").write_text(SOLVER)
    (tmp_path / "deck.txt").write_text("{{load}} {{ size:.9f }}")

    def make(**options):
        usual = {
            "command": [sys.executable, "-S", "solver.py", str(tmp_path / "calls")],
            "outputs": {"s": {"regex": r"PEAK STRESS (\S+)"}},
            "templates": ["deck.txt"],
            "files": ["solver.py"],
        }
        return jr.External(g="R - s", folder=tmp_path, **usual | options)

    return make


def calls(folder):
    return (folder / "calls").read_text().splitlines() if (folder / "calls").exists() else []


def test_form_and_the_surface_take_few_runs_and_repeat_none(solver, tmp_path):
    result = jr.form(jr.Problem(solver(), INPUTS))
    assert result.beta == pytest.approx(2.5, abs=0.005)
    assert result.details["solver_runs"] == len(calls(tmp_path)) <= 14
    surface = jr.response_surface(jr.Problem(solver(), INPUTS), points=3)
    assert surface.pf == pytest.approx(stats.norm.sf(2.5), rel=0.03)
    assert len(set(calls(tmp_path))) == len(calls(tmp_path)) <= 14 + 7 + 8
    assert [p.name for p in (tmp_path / "jaxrel-runs").iterdir()] == ["journal.jsonl"]
    (tmp_path / "deck.txt").write_text("{{load}}  {{size}}")
    assert (
        jr.form(jr.Problem(solver(), INPUTS)).details["solver_runs"]
        == result.details["solver_runs"]
    )


def test_a_failed_run_is_never_safe(solver, tmp_path):
    inputs = {"load": jr.Uniform(low=100, high=140), "size": 1.0, "R": 1e3}
    with pytest.raises(
        jr.AnalysisError, match=r"failed at load = 13.*status 1\. See .*jaxrel\.log"
    ):
        jr.monte_carlo(jr.Problem(solver(), inputs), samples=40)
    assert "diverged" in next((tmp_path / "jaxrel-runs").glob("*/jaxrel.log")).read_text()
    result = jr.monte_carlo(jr.Problem(solver(on_failure="count"), inputs), samples=40)
    assert (
        result.pf * 40
        == len({line for line in calls(tmp_path) if float(line.split()[0]) > 130})
        > 0
    )


def test_the_time_limit_ends_the_children_too(solver, tmp_path):
    child = (
        "import subprocess, sys, time; print(subprocess.Popen(['sleep', '60'], "
        "start_new_session=True).pid, flush=True); time.sleep(60)"
    )
    with pytest.raises(jr.AnalysisError, match="time limit"):
        solver(command=[sys.executable, "-S", "-c", child], timeout=2)(load=1, size=1, R=1)
    pid = int(next((tmp_path / "jaxrel-runs").glob("*/jaxrel.log")).read_text().split()[0])
    time.sleep(0.5)
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_a_killed_study_resumes(solver, study, tmp_path):
    path = study(f"""[model]
kind = "external"
command = {json.dumps([sys.executable, "-S", "solver.py", str(tmp_path / "calls")])}
templates = ["deck.txt"]
files = ["solver.py"]
outputs.s = {{ file = "out.json", json = "runs.0.s" }}
g = "100 - s"
workers = 1
[variables]
load = {{ dist = "normal", mean = 95, std = 5 }}
size = 1
[analysis]
method = "monte-carlo"
samples = 100
""")
    with subprocess.Popen(
        [sys.executable, "-m", "jaxrel", "run", path], stdout=subprocess.DEVNULL
    ) as process:
        while len(calls(tmp_path)) < 20 and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    with (tmp_path / "jaxrel-runs/journal.jsonl").open("a") as journal:
        journal.write('\n{"key": "torn')
    result = jr.run_study(path)
    assert result.details["solver_runs"] < 90
    assert len(calls(tmp_path)) <= 101 + 2  # the runs in flight at the kill
    assert (
        result.pf
        == jr.monte_carlo(
            jr.Problem(lambda load: 100 - load, {"load": jr.Normal(95, 5)}), samples=100
        ).pf
    )


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_a_dask_cluster_carries_the_runs(solver):
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        result = jr.form(jr.Problem(solver(executor=client.get_executor(pure=False)), INPUTS))
    assert result.beta == pytest.approx(2.5, abs=0.005)


def test_the_abaqus_table(tmp_path):
    def table(scale):
        rows = [
            "      K   F A C T O R       E S T I M A T E S",
            " CRACK   CRACKFRONT    C O N T O U R S",
            "    1   2   3   4   5",
            "    6",
        ]
        for k in (1, 2):
            rows += [f" C1   -{k}-   K1:   1.0  2.0  3.0  4.0  5.0", f"       {scale * k:.4E}"]
            rows += ["      K2:   -1.0  -2.0  -3.0  -4.0  -5.0", "      -6.0"]
            rows += [
                "   MTS   DIRECTION (DEG):  1. 2. 3. 4. 5.",
                "  7.5",
                "  J from Ks:  1. 1. 1. 1. 1.",
                "  2.",
                "",
            ]
        return "\r\n".join(rows)

    (tmp_path / "job.dat").write_bytes(
        f"Tr\xe4ger\n{table(100)}\n{table(600)}\n JOB TIME\n 12".encode("latin-1")
    )

    def read(row, **options):
        return Output.of({"file": "job.dat", "abaqus": row, **options}).read(tmp_path, {})

    with pytest.raises(jr.InputError, match="counted from 1"):
        read("K1", position=0)
    assert [read("K1"), read("K1", position=1), read("K2", contour=3), read("angle")] == [
        1200,
        600,
        -3,
        7.5,
    ]
    with pytest.raises(jr.InputError, match="no whole K3"):
        read("K3")


def test_abaqus_contours_in_a_second_block():
    blocks = [
        "1 2 3 4 5",
        "-1- K1: 1. 2. 3. 4. 5.",
        "-2- K1: 2. 3. 4. 5. 6.",
        "6 7",
        "-1- K1: 6. 7.",
        "-2- K1: 7. 8.",
    ]
    rows = abaqus_table("\n".join(["K   F A C T O R       E S T I M A T E S", *blocks]), "K1")
    assert rows == [[1, 2, 3, 4, 5, 6, 7], [2, 3, 4, 5, 6, 7, 8]]


def test_an_fe_result_as_the_output(tmp_path):
    (tmp_path / "s.csv").write_text("volume,sxx,syy,szz,sxy,syz,sxz\n100,0,0,0,50,0,0\n")
    found = [
        Output.of({"file": "s.csv", "stress": what}).read(tmp_path, {})
        for what in ("max_principal", "max_von_mises")
    ]
    assert found == pytest.approx([50, 50 * 3**0.5])


def test_mistakes_are_refused_before_any_run(solver):
    for options, words in (
        ({"command": "solver job"}, "as a list"),
        ({"command": ["no-such-solver"]}, "not found"),
        ({"outputs": {"s": {"regex": "a"}}}, "group"),
    ):
        with pytest.raises(jr.InputError, match=words):
            solver(**options)
    with pytest.raises(jr.InputError, match="needs size"):
        jr.Problem(solver(), {"load": 1, "R": 1})


@pytest.mark.parametrize("count", [5, 7, 12, 15, 20])
def test_abaqus_blocks_that_follow_one_heading(count):
    blocks = [range(k, min(k + 5, count + 1)) for k in range(1, count + 1, 5)]
    lines = ["K   F A C T O R       E S T I M A T E S", *(" ".join(map(str, b)) for b in blocks)]
    for place in (100, 200):
        for block in blocks:
            label = f"-{place}-" * (block[0] == 1)
            lines += [f"{label} K1: {' '.join(f'{place + k}.' for k in block)}", "K2: 0."]
    rows = abaqus_table("\n".join(lines), "K1")
    assert rows == [[place + k for k in range(1, count + 1)] for place in (100, 200)]


def test_a_step_that_is_lost_to_rounding_is_noticed(solver, tmp_path):
    (tmp_path / "deck.txt").write_text("{{load}} {{size:.1f}}")
    assert "small step in size" in jr.form(jr.Problem(solver(), INPUTS)).warnings[-1]


def test_a_full_disk_is_no_failure_of_the_part(solver, monkeypatch):
    usage = shutil.disk_usage(".")._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(jr.InputError, match="jaxrel-runs: cannot write"):
        solver(on_failure="count")(load=200, size=1, R=1)


def test_functions_of_one_name_do_not_share_their_runs(tmp_path):
    def output_of(function):
        command, outputs = [sys.executable, "-S", "-c", "pass"], {"y": {"function": function}}
        return jr.External(command=command, outputs=outputs, folder=tmp_path)().outputs["y"]

    def giving(settings):
        return lambda folder: settings["y"]

    class Reader:
        def __init__(self, y):
            self.y = y

        def read(self, folder):
            return self.y

    assert [output_of(Reader(y).read) for y in (7.0, 8.0)] == [7, 8]
    assert [output_of(f) for f in (lambda folder: 1.0, lambda folder: 2.0)] == [1, 2]
    assert [output_of(lambda folder, y=y: y) for y in (3.0, 4.0)] == [3, 4]
    assert [output_of(giving({"y": y})) for y in (5.0, 6.0, 5.0)] == [5, 6, 5]
    assert len((tmp_path / "jaxrel-runs/journal.jsonl").read_text().splitlines()) == 1 + 8


def test_a_regex_may_not_drop_an_exponent(tmp_path):
    (tmp_path / "jaxrel.log").write_text("stress 950.0\nstress 1.05E+03\n")
    assert Output.of({"regex": r"stress (\S+)"}).read(tmp_path, {}) == 1050
    with pytest.raises(jr.InputError, match=r"reads 1\.05 from 1\.05E\+03"):
        Output.of({"regex": "stress ([0-9.]+)"}).read(tmp_path, {})


def test_an_edited_script_or_a_damaged_line_is_run_again(tmp_path):
    needs(shutil.which("awk"), "awk")
    script, journal = tmp_path / "k.awk", tmp_path / "jaxrel-runs/journal.jsonl"

    def run(factor):
        script.write_text(f'BEGIN {{ print "K =", {factor} * s }}')
        (tmp_path / "run.sh").write_text(f"awk -v s=$1 -f {script}")
        command = ["sh", str(tmp_path / "run.sh"), "{{s}}"]
        model = jr.External(
            command=command, outputs={"K": {"regex": r"K = (\S+)"}}, g="99 - K", folder=tmp_path
        )
        result = jr.estimate(jr.Problem(model, {"s": 10.0}))
        return result.at_mean["K"], result.details["solver_runs"]

    assert [run(2), run(3), run(2)] == [(20, 1), (30, 1), (20, 0)]
    journal.write_text(journal.read_text().replace('"K": 20', '"K": 21'))
    assert run(2) == (20, 1)


SETTINGS, SEEN = {"factor": 2.0}, []


def scaled(value):
    return SETTINGS["factor"] * value


def with_factor(folder, load):
    SEEN.append(load)
    return {"load": scaled(load)}


def test_a_changed_global_is_run_again_but_a_functions_own_log_is_not(solver, monkeypatch):
    def run(model):
        result = jr.estimate(jr.Problem(model, {"load": 10.0, "size": 1.0, "R": 99.0}))
        return result.at_mean["s"], result.details["solver_runs"]

    model = solver(prepare=with_factor)
    assert [run(model), run(solver(prepare=with_factor))] == [(20, 1), (20, 0)]
    monkeypatch.setitem(SETTINGS, "factor", 3.0)
    assert run(model) == (30, 1)


def test_max_seconds_stops_a_solver(tmp_path):
    command = [sys.executable, "-S", "-c", "import time; time.sleep(600 + {{x}})"]
    model = jr.External(command=command, outputs={"y": {"regex": r"(\S+)"}}, g="y", folder=tmp_path)
    with pytest.raises(jr.AnalysisError, match="max_seconds"):
        jr.monte_carlo(jr.Problem(model, {"x": jr.Normal(0, 1)}), samples=10, max_seconds=0.5)
