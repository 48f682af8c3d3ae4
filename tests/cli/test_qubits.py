"""`ccqns run` on gate-level backends, and on several qubits."""

import json
from pathlib import Path

import pytest

from ccqns_experiments.report.comparison import write_comparison
from ccqns_experiments.storage.journal import StoredJournal
from ccqns_lab import Result, read_measurements

PROTOCOL = """
shots = 2000
holdout = false
[analysis]
budget = 0
[[sequences]]
kind = "family"
family = "echo"
cycle_ns = [20_000, 50_000]
"""
DEVICE = '[gates]\nduration_ns = 32\ndt_ns = 4\n[[noise]]\nkind = "white"\nlevel_per_s = 1e4\n'


@pytest.fixture(autouse=True)
def files(ccqns, no_report):
    Path("echoes.toml").write_text(PROTOCOL)
    Path("gates.toml").write_text(DEVICE)


def test_auto_finds_a_fake_backends_stated_times_in_one_job_a_round(ccqns, summary):
    pytest.importorskip("qiskit_aer")
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    assert ccqns("run auto --backend fake_manila --qubits 2 --total-shots 4e4 --seed 0 --out run").code == 0
    found, stated = summary(Path("run")), FakeManilaV2().qubit_properties(2)
    assert found["estimates"]["t1_s"] == pytest.approx(stated.t1, rel=0.1)
    assert found["estimates"]["t2_echo_s"] == pytest.approx(stated.t2, rel=0.1)
    assert not found["lines"]
    rounds = json.loads(Path("run/settings.json").read_text())["run"]["rounds"]
    assert len(json.loads(Path("run/jobs.json").read_text())["job_ids"]) == len(rounds)
    assert sum(row.shots for row in read_measurements("run/counts.csv").rows) <= 40_000


def test_several_qubits_share_a_job_and_resume_without_their_flags(ccqns, monkeypatch):
    def failing(journal, rows, store=StoredJournal.add_rows):
        if journal._folder.name == "qubit3":
            raise TimeoutError
        store(journal, rows)

    with monkeypatch.context() as patch:
        patch.setattr(StoredJournal, "add_rows", failing)
        assert "--resume" in ccqns("run echoes.toml --device gates.toml --qubits 3,0 --out run").err
    first = Path("run/qubit0/counts.csv").read_bytes()
    assert len({json.loads(each.read_text())["job_ids"][0] for each in Path("run").glob("*/jobs.json")}) == 1
    assert ccqns("run echoes.toml --device gates.toml --out run").refused("already holds qubit")
    assert ccqns("run echoes.toml --qubits 1,2 --out run --resume").refused("changed from 0,3 to 1,2")
    assert ccqns("analyze run").refused("one qubit's")
    assert ccqns("run echoes.toml --out run --resume").code == 0
    assert Path("run/qubit0/counts.csv").read_bytes() == first
    assert {row.shots for row in read_measurements("run/qubit3/counts.csv").rows} == {2000}
    assert 'href="qubit3/report.html"' in Path("run/report.html").read_text(encoding="utf-8")


def test_the_comparison_keeps_text_as_text(tmp_path):
    dead = Result(target="psd", status="budget_spent", warnings=("<i>no contrast",))
    write_comparison(tmp_path, {"qubit0": dead}, "<b>.toml")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;.toml" in page
    assert "&lt;i&gt;no contrast" in page


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--device gates.toml --qubits 0,0", "different whole numbers"),
        ("--device gates.toml --qubits 0,x", "different whole numbers"),
        ("--backend fake_manila --qubits 0,5", "from 0 to 4, but is 5"),
        ("--backend fake_manilla", "Did you mean 'fake_manila'"),
        ("--backend fake_manila --device gates.toml", "--backend is given too"),
        ("--backend fake_manila --station virtual", "has both"),
    ],
)
def test_bad_flags_are_refused_and_leave_no_folder(ccqns, flags, cause):
    assert ccqns(f"run echoes.toml {flags} --out run").refused(cause)
    assert not Path("run").exists()


def test_an_accounts_error_shows_no_credential(ccqns, monkeypatch):
    def service():
        raise ValueError("Invalid token 'hunter2'")

    monkeypatch.setattr("qiskit_ibm_runtime.QiskitRuntimeService", service)
    monkeypatch.setenv("CCQNS_TRACEBACK", "1")
    outcome = ccqns("run auto --backend ibm_somewhere --out run")
    assert (outcome.code, "saved IBM account" in outcome.err) == (2, True)
    assert "hunter2" not in outcome.out + outcome.err


def test_a_pairs_gate_errors_are_told_from_its_relaxation(ccqns, summary, monkeypatch):
    pytest.importorskip("qiskit_aer")
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    backend = FakeManilaV2()
    for gate in ("sx", "x"):
        backend.target[gate][0,].error = 2e-3
    monkeypatch.setattr("ccqns_experiments.cli.run.ibm_backend", lambda _: backend)
    Path("pair.toml").write_text(
        'target = "cross"\nholdout = false\n[[sequences]]\nkind = "design"\nharmonics = 3\ncycle_ns = 3200\n'
    )
    assert ccqns("run pair.toml --backend fake_manila --budget 0 --shots 4000 --seed 0 --out run").code == 0
    found, stated = summary(Path("run/qubit0")), backend.qubit_properties(0)
    assert found["status"] != "inconsistent"
    assert found["estimates"]["t1_s"] == pytest.approx(stated.t1, rel=0.1)
    # A turn by π is two gates. Each loses twice its error, of which T1 and T2 explain a part.
    explained = backend.target["sx"][0,].duration * (1 / stated.t1 + 2 / stated.t2) / 6
    assert found["estimates"]["pulse_error"] == pytest.approx(4 * (2e-3 - explained), rel=0.1)
