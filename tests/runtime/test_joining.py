"""The address and the cards of each process, from the variables that Slurm documents."""

import os

import jax
import pytest

import jaxrel as jr
from jaxrel.runtime import joining, slurm

STEP = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "gpu[08-09,12],login", "SLURM_NODEID": "0"}


def environment(tasks, place, visible, **more):
    found = {"SLURM_NTASKS": tasks, "SLURM_PROCID": place, "SLURM_LOCALID": place}
    found |= {"SLURM_STEP_TASKS_PER_NODE": tasks, "CUDA_VISIBLE_DEVICES": visible}
    return STEP | {key: str(value) for key, value in (found | more).items()}


@pytest.mark.parametrize(
    ("tasks", "visible", "more", "cards"),
    [
        (1, "0,1,2,3", {}, [None]),
        (4, "0,1,2,3", {}, [[0], [1], [2], [3]]),
        (2, "0,1,2,3", {"SLURM_GPUS_ON_NODE": 4}, [[0, 1], [2, 3]]),
        (2, "4,5,7", {}, [[0], [1, 2]]),
        (3, "0,1", {}, [[0], [1], [0]]),
        (2, "0", {}, [[0], [0]]),
        (2, "0", {"SLURM_GPUS_PER_TASK": 1}, [None, None]),
        (2, "2,3", {"SLURM_GPUS_PER_TASK": "a100:2"}, [None, None]),
        (2, "0,1", {"SLURM_TRES_PER_TASK": "cpu=4,gres/gpu:a100=2"}, [None, None]),
        (2, "0,1", {"SLURM_GPUS_ON_NODE": 4}, [None, None]),
        (2, "0,1", {"SLURM_GPUS_PER_TASK": 1}, [[0], [1]]),  # an old Slurm, which does not bind
        (2, "NoDevFiles", {}, [None, None]),
        (1, "0,1", {"SLURM_STEP_TASKS_PER_NODE": "2(x2),1", "SLURM_NODEID": 2}, [None]),
        (2, "0,1", {"SLURM_STEP_TASKS_PER_NODE": "2(x2),1", "SLURM_NODEID": 1}, [[0], [1]]),
    ],
)
def test_each_task_gets_its_own_cards(tasks, visible, more, cards):
    assert [slurm.task(environment(tasks, k, visible, **more)).cards for k in range(tasks)] == cards


@pytest.mark.parametrize(
    ("tasks", "visible", "more", "sharers"),
    [
        (4, "0", {"SLURM_NTASKS_PER_GPU": 2, "SLURM_GPUS_ON_NODE": 2}, 2),
        (4, "0", {"SLURM_GPUS_ON_NODE": 2}, 2),  # --gpu-bind=single:2
        (3, "0", {}, 3),
        (2, "0", {"SLURM_GPUS_PER_TASK": 1, "SLURM_GPUS_ON_NODE": 2}, 1),
        (2, "0,1", {}, 1),
    ],
)
def test_tasks_on_one_card_divide_its_memory(joined, tasks, visible, more, sharers):
    joined(environment(tasks, 1, visible, **more), None, None, None, True)
    assert float(os.environ.get("XLA_CLIENT_MEM_FRACTION", 0.75)) == 0.75 / sharers


@pytest.fixture
def joined(monkeypatch):
    """What `join` asks of JAX in some environment. Nothing is contacted."""
    asked = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: asked.append(options))
    monkeypatch.setattr(jax.config, "update", lambda *_: None)

    def join(variables, *arguments):
        monkeypatch.setattr(os, "environ", dict(variables))
        joining.join(*arguments)
        return asked.pop() if asked else None

    return join


def test_slurm_is_read_only_on_request(joined):
    variables = environment(2, 1, "0,1")
    assert joined(variables, None, None, None, False) is None
    asked = joined(variables, None, None, None, True)
    assert asked["coordinator_address"].startswith("gpu08:")
    assert (asked["process_id"], asked["local_device_ids"]) == (1, [1])
    assert asked["cluster_detection_method"] == "deactivate"
    assert "local_device_ids" not in joined(
        variables | {"JAX_LOCAL_DEVICE_IDS": "0"}, None, None, None, True
    )
    with pytest.raises(jr.InputError, match="srun"):
        joined({}, None, None, None, True)
    with pytest.raises(jr.InputError, match="together"):
        joined({}, "127.0.0.1:1", 2, None, False)


def test_the_bind_address_is_honoured(joined):
    def bound(variables, *arguments):
        return joined(variables, *arguments)["coordinator_bind_address"]

    key, by_hand = "JAX_COORDINATOR_BIND_ADDRESS", ("node0:8476", 2, 0, False)
    assert bound({}, *by_hand) == "node0:8476"
    assert bound({key: "127.0.0.1:9000"}, *by_hand) == "127.0.0.1:9000"
    assert bound({key: "[::1]"}, *by_hand) == "[::1]:8476"
    variables = environment(2, 0, "", JAX_COORDINATOR_PORT=9001)
    assert bound(variables | {key: "127.0.0.1"}, None, None, None, True) == "127.0.0.1:9001"
    local = variables | {"SLURM_STEP_NODELIST": "localhost"}
    assert bound(local, None, None, None, True) == "localhost:9001"
