import os
import shutil
import signal
import subprocess
import sys

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from starnet import InputError, load_network, save_channels, solve, train
from starnet.learn.network import NewtonNetwork
from starnet.solvers.paper.unrolled import Unrolled
from starnet.training.config import TrainingConfig
from starnet.training.data import TrainingData
from starnet.training.loss import rewards
from starnet.training.task import WarmStartTask
from starnet.training.trainer import Checkpointer, make_trainer
from tests.support import ROOT, SMALL

TINY = TrainingConfig(
    scenario=SMALL,
    network={"layers": 2, "width": 8},
    steps=6,
    batch_size=4,
    heads=2,
    validate_every=3,
    validation_draws=8,
)


def written(folder, config):
    (folder / "train.yaml").write_text(yaml.safe_dump(config.model_dump(mode="json", exclude_unset=True)))
    return folder / "train.yaml"


def curves(folder):
    return EventAccumulator(str(folder / "tensorboard")).Reload()


def test_training_on_a_file_writes_curves_and_usable_checkpoints(tmp_path, run):
    save_channels(SMALL.draw(20), tmp_path / "c.npz")
    config = TrainingConfig(**TINY.model_dump(exclude={"scenario"}, exclude_unset=True), channels="c.npz")
    assert run("train", "--config", written(tmp_path, config), "--out", tmp_path / "run")[0] == 0
    assert {"train/loss", "validation/sum_rate", "test/sum_rate"} <= set(curves(tmp_path / "run").Tags()["scalars"])
    for name in ("best.ckpt", "last.ckpt", "weights.pt"):
        assert solve(SMALL.draw(2), method="learned", checkpoint=tmp_path / "run" / name).feasible.all()
    save_channels(SMALL.draw(20, seed=1), tmp_path / "c.npz")
    assert "different channel file" in run("train", "--config", tmp_path / "train.yaml", "--out", tmp_path / "run")[2]


def at_step(monkeypatch, step, action):
    loss = WarmStartTask.loss

    def disturbed(self, index):
        if index == step - 1:
            action()
        return loss(self, index)

    monkeypatch.setattr(WarmStartTask, "loss", disturbed)


def steps_in(path):
    return torch.load(path)["global_step"]


def test_the_weights_are_the_best_or_the_last(tmp_path, monkeypatch):
    monkeypatch.setattr(
        WarmStartTask, "scores", lambda task, batches: {"score": -task.global_step, "objective": 0, "feasible": 0}
    )
    for keep, other in (("best", "last"), ("last", "best")):
        kept = train(TINY, tmp_path, progress=False, keep=keep).weights
        weights, same, unlike = (
            torch.nn.utils.parameters_to_vector(load_network(path).parameters())
            for path in (kept, tmp_path / f"{keep}.ckpt", tmp_path / f"{other}.ckpt")
        )
        assert weights.equal(same)
        assert not weights.equal(unlike)


VARIED = TINY.replace(steps=7, variety={"elements": [4, 6], "random_layouts": 0.5, "random_fading": 0.5})


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return train(VARIED, tmp_path_factory.mktemp("whole"), progress=False).weights.parent


def crash():
    raise OSError("the node failed")


@pytest.mark.parametrize(
    ("stop", "status", "kept"),
    [
        (lambda: signal.raise_signal(signal.SIGTERM), 143, 5),
        (lambda: signal.raise_signal(signal.SIGUSR1), 128 + signal.SIGUSR1, 5),
        (lambda: signal.raise_signal(signal.SIGINT), 130, 5),
        (lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)], 130, 3),
        (crash, 1, 3),
    ],
    ids=["SIGTERM", "SIGUSR1", "Ctrl-C", "Ctrl-C twice", "crash"],
)
def test_a_stopped_run_resumes_to_the_same_weights(tmp_path, run, monkeypatch, whole, stop, status, kept):
    command = ("train", "--config", written(tmp_path, VARIED), "--out", tmp_path)
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)]
    with monkeypatch.context() as patch:
        at_step(patch, 5, stop)
        assert run(*command)[0] == status
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)] == handlers
    assert (steps_in(tmp_path / "last.ckpt"), (tmp_path / "weights.pt").exists()) == (kept, kept == 5)
    status, _, bar = run(*command)
    assert (status, "7/7" in bar, "Epoch" in bar) == (0, True, False)
    resumed, expected = (load_network(folder / "last.ckpt").state_dict() for folder in (tmp_path, whole))
    torch.testing.assert_close(resumed, expected)


def test_changed_settings_are_refused(whole):
    with pytest.raises(InputError, match="different learning_rate, network"):
        train(VARIED, whole, learning_rate=0.1, network={"layers": 3})


def test_the_steps_after_the_last_full_interval_are_validated(whole):
    assert [event.step for event in curves(whole).Scalars("validation/score")] == [0, 3, 6, 7]


def test_resuming_a_copy_keeps_a_better_best(tmp_path, monkeypatch, whole):
    copy, loss = shutil.copytree(whole, tmp_path / "copy"), WarmStartTask.loss

    def ruinous(self, index):
        self.network.control_bias.data.fill_(-2)
        return loss(self, index)

    monkeypatch.setattr(WarmStartTask, "loss", ruinous)
    train(VARIED, copy, progress=False, steps=9)
    assert (copy / "best.ckpt").read_bytes() == (whole / "best.ckpt").read_bytes()
    assert steps_in(copy / "last.ckpt") == 9


def test_a_failed_write_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch, whole):
    copy = shutil.copytree(whole, tmp_path / "copy")
    monkeypatch.setattr(torch, "save", lambda _, file: (file.write(b"half"), crash()))
    with pytest.raises(OSError, match="node failed"):
        train(VARIED, copy, progress=False, steps=8)
    assert [(copy / name).read_bytes() == (whole / name).read_bytes() for name in ("best.ckpt", "last.ckpt")] == [1, 1]


def test_tasks_that_slurm_only_reserves_do_not_count(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "16")
    state = torch.get_rng_state()
    assert train(TINY, tmp_path, progress=False, steps=1).weights.is_file()
    assert torch.equal(torch.get_rng_state(), state)
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "16")
    with pytest.raises(InputError, match=r"srun started 16 copies.*--ntasks-per-node 1"):
        train(TINY, tmp_path, progress=False)
    with pytest.raises(InputError, match="cannot use --ntasks; use srun --nodes 1 --ntasks-per-node 16"):
        train(TINY, tmp_path, progress=False, devices=16)


def test_under_slurm_a_new_run_ignores_lightnings_own_checkpoints(tmp_path, monkeypatch, whole):
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.chdir(tmp_path)
    shutil.copy(whole / "last.ckpt", "hpc_ckpt_1.ckpt")
    train(VARIED, ".", progress=False, steps=1)
    assert steps_in("last.ckpt") == 1


def test_srun_starts_the_processes_and_nothing_requeues_them(tmp_path, monkeypatch):
    counts = dict.fromkeys(("NTASKS", "STEP_NUM_TASKS", "NTASKS_PER_NODE"), "2")
    for name, value in (counts | dict.fromkeys(("PROCID", "LOCALID", "NODEID"), "0")).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    trainer = make_trainer(
        TINY.replace(accelerator="cpu", devices=2), tmp_path, Checkpointer(tmp_path, 0), progress=False
    )
    environment = trainer.strategy.cluster_environment
    assert (environment.creates_processes_externally, environment.auto_requeue) == (True, False)


def test_two_processes_train_together(tmp_path):
    config = written(tmp_path, TINY.replace(accelerator="cpu", devices=2, strategy="ddp"))
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, ROOT / "train.py", "--config", config, "--out", tmp_path / "two"]
    done = subprocess.run(command, env=os.environ | loopback, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    train(TINY, tmp_path / "one", progress=False)
    one, two = (load_network(tmp_path / name / "last.ckpt").control for name in ("one", "two"))
    assert two.abs().max() > 0
    assert not torch.allclose(one, two)


def test_a_non_finite_gradient_is_skipped_and_logged(tmp_path, monkeypatch):
    loss = WarmStartTask.loss
    monkeypatch.setattr(WarmStartTask, "loss", lambda self, i: loss(self, i) * (torch.nan if i == 1 else 1))
    train(TINY, tmp_path, progress=False)
    assert all(weight.isfinite().all() for weight in load_network(tmp_path / "last.ckpt").parameters())
    assert curves(tmp_path).Scalars("train/skipped_steps")[-1].value == 1


def test_training_through_the_convex_steps_raises_the_rate():
    torch.manual_seed(0)
    network, batch = NewtonNetwork(TINY.network), TrainingData(TINY.replace(batch_size=8)).batch(0)
    optimiser = torch.optim.Adam(network.parameters(), 1e-2)

    def rate():
        (stage,) = network.training_outputs(batch.problem.single_precision(), batch.surface, 1, 0).stages
        return rewards(batch, stage, Unrolled(1)).mean()

    before = rate().item()
    # Every gradient here passes through the layers.
    for _ in range(5):
        optimiser.zero_grad()
        (-rate()).backward()
        optimiser.step()
    assert rate() > 1.01 * before


def test_held_out_draws_need_seeds_of_their_own():
    with pytest.raises(InputError, match="three different"):
        TINY.replace(validation_seed=TINY.seed)
