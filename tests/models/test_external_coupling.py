"""What goes into a solver's deck, and when its run counts as finished."""

import hashlib
import json
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest

import jaxrel as jr
from jaxrel.models.external import processes
from support import needs

READ = {"y": {"regex": r"Y (\S+)"}}


def shell(folder, script, **options):
    usual = {"outputs": READ, "g": "5 - y", "workers": 1}
    return jr.External(command=["sh", "-c", script], folder=folder, **usual | options)


def written(folder, template, inputs, **options):
    (folder / "deck").write_bytes(template.encode() if isinstance(template, str) else template)
    model = shell(folder, "cat deck >> ../../decks; echo Y 1", templates=["deck"], **options)
    jr.estimate(jr.Problem(model, inputs))
    return (folder / "decks").read_bytes()


@pytest.mark.parametrize(
    ("template", "value", "text"),
    [
        ("{{x}}", 210000.0, "210000.0"),
        ("{{x}}", 12, "12"),
        ("{{x}}", -1e-7, "-1.0e-07"),
        ("{{x}}", 0.1 + 0.2, "0.3"),
        ("{{x:d}}|{{x:4d}}", 12.0, "12|  12"),
        ("{{x:.1f}}|{{x:.3}}", 12, "12.0|12.0"),
        ("{{x:8.2E}}", 210000.0, "2.10E+05"),
        ("{{x[1]}}", [3, 4], "4"),
    ],
)
def test_placeholders(tmp_path, template, value, text):
    assert written(tmp_path, template, {"x": value}).decode() == text


@pytest.mark.parametrize(
    ("template", "text"),
    [
        ("{{x:8.3f}}", "wider than its 8"),
        ("{{x:d}}", "needs a whole number"),
        ("{{x:q}}", "no value"),
    ],
)
def test_a_value_that_does_not_fit_is_no_failure_of_the_part(tmp_path, template, text):
    with pytest.raises(jr.AnalysisError, match=text):
        written(tmp_path, template, {"x": 210000.5}, on_failure="count")


def test_a_study_and_its_sweep_keep_whole_numbers(study, tmp_path):
    path = study("""[model]
kind = "external"
command = ["sh", "-c", "echo {{n}} {{E}} >> ../../calls; echo Y 1 > out"]
outputs.y = { file = "out", regex = 'Y (.+)' }
must_print = [{ regex = "Y", file = "out" }]
[variables]
n = 12
E = 2.1e5
[sweep]
n = [2, 3]
""")
    jr.run_study(path)
    assert (tmp_path / "calls").read_text() == "2 210000.0\n3 210000.0\n"


def test_a_released_journal_still_answers(tmp_path):
    command = ["sh", "-c", "exit 1 # {{n}}"]
    fingerprint = hashlib.sha256(repr((command, [("y", "regex", {}, r"Y (\S+)")])).encode())
    key = hashlib.sha256((fingerprint.hexdigest() + '{"n": 12.0}').encode()).hexdigest()[:32]
    lines = {"jaxrel_journal": 1}, {"key": key, "inputs": {"n": 12.0}, "outputs": {"y": 7.0}}
    (tmp_path / "jaxrel-runs").mkdir()
    (tmp_path / "jaxrel-runs/journal.jsonl").write_text("\n".join(map(json.dumps, lines)))
    assert shell(tmp_path, command[2])(n=12).outputs["y"] == 7


def test_any_bytes_and_any_language_pass_through(tmp_path):
    folder = tmp_path / "Pr\u00fcfung \u8bd5\u9a8c"
    folder.mkdir()
    found = written(folder, b"\xb5m {{at}}", {"x": 1}, prepare=lambda run, x: {"at": run.parts[-3]})
    assert found == b"\xb5m " + folder.name.encode()
    for encoding in ("utf-8", "utf-16", "latin-1"):
        (folder / "out").write_text("\u00b5 = 4\n", encoding)
        reader = {"y": {"file": "out", "regex": "\u00b5 = (.+)"}}
        assert shell(folder, "true", files=["out"], outputs=reader)().outputs["y"] == 4


def test_a_folder_is_copied_and_watched(tmp_path):
    (tmp_path / "lib/deep").mkdir(parents=True)
    for value in (1, 2):
        (tmp_path / "lib/deep/a").write_text(f"Y {value}")
        assert shell(tmp_path, "cat lib/deep/a", files=["lib"])().outputs["y"] == value
    with pytest.raises(jr.InputError, match="holds the runs themselves"):
        shell(tmp_path, "true", files=["."])


@pytest.mark.parametrize(
    ("script", "options", "text"),
    [
        ("echo Abaqus/Analysis exited with errors", {}, "exited with errors"),
        ("echo ' ***ERROR: TOO MANY ATTEMPTS' > job.msg", {}, "job.msg says"),
        ("echo ' THE ANALYSIS HAS NOT BEEN COMPLETED' > job.sta", {}, "job.sta says"),
        ("echo ' *ERROR: increment size smaller than minimum'", {}, "increment size"),
        ("echo gave up", {"must_not_print": "gave? up"}, "says 'gave up'"),
        ("true", {"must_print": "^DONE"}, "nothing that matches"),
        ("echo DONE", {"must_print": {"regex": "DONE", "file": "status"}}, "status has nothing"),
    ],
)
def test_a_solver_that_gives_up_has_failed(tmp_path, script, options, text):
    with pytest.raises(jr.AnalysisError, match=f"the solver failed.*{text}"):
        shell(tmp_path, f"echo Y 1; {script}", **options)()


def test_a_warning_is_no_error(tmp_path):
    script = "echo ' *WARNING: x'; echo ' 0 ERROR MESSAGES' > job.msg; echo Y 1; echo DONE"
    assert shell(tmp_path, script, must_print="^DONE", must_not_print="abort")().outputs["y"] == 1


def test_calculix_that_cannot_read_its_deck(tmp_path):
    needs(shutil.which("ccx"), "CalculiX")
    (tmp_path / "a.inp").write_text("*NODE\n1, 0, 0, oops\n*STEP\n*STATIC\n*END STEP\n")
    with pytest.raises(jr.AnalysisError, match=r"says '\*ERROR"):
        shell(tmp_path, "ccx a; echo Y 1", files=["a.inp"])()


@pytest.mark.parametrize(
    "script", ["no-such-solver", "./", "echo Error checking out Abaqus license; exit 1", None]
)
def test_a_solver_that_cannot_start_is_no_failure_of_the_part(tmp_path, script):
    (tmp_path / "run").write_text("#!/no/such/shell\n")
    (tmp_path / "run").chmod(0o755)
    command = ["sh", "-c", f"{script} # {{{{x}}}}"] if script else ["run", "{{x}}"]
    model = jr.External(command=command, outputs=READ, g="y", on_failure="count", folder=tmp_path)
    with pytest.raises(jr.AnalysisError, match="could not start"):
        jr.monte_carlo(jr.Problem(model, {"x": jr.Normal(0, 1)}), samples=8)


def test_a_batch_launcher_gets_its_whole_name_and_no_commands(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: rf"C:\SIMULIA\{name}.BAT")
    assert processes.launchable(["abaqus", "job=a"]) == [r"C:\SIMULIA\abaqus.BAT", "job=a"]
    with pytest.raises(processes.NotStartedError, match="would read"):
        processes.launchable(["abaqus", "job=a&b"])


@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_ends_the_solver_too(study, tmp_path, sent):
    path, pid = (
        study("""[model]
kind = "external"
command = ["sh", "-c", "echo $$ > ../../pid; exec sleep 60"]
outputs.y = { regex = 'Y (.+)' }
"""),
        tmp_path / "pid",
    )
    start = f"import signal as s, jaxrel; s.signal({int(sent)}, s.SIG_DFL)"
    start += f"; jaxrel.run_study({str(path)!r})"
    with subprocess.Popen([sys.executable, "-c", start]) as run:
        while run.poll() is None and not (pid.exists() and pid.read_text()):
            time.sleep(0.05)
        solver = psutil.Process(int(pid.read_text()))
        run.send_signal(sent)
    assert run.returncode == -sent
    time.sleep(0.2)
    assert not solver.is_running() or solver.status() == psutil.STATUS_ZOMBIE
