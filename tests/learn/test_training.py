import os
import subprocess
import sys

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from starnet import InputError, Problem, Surface, load_network, save_channels, solve
from starnet.learn.config import TrainingConfig
from starnet.learn.data import Draws
from starnet.learn.training import WarmStartTask, train
from tests.support import ROOT, SMALL, launch, wait_for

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


def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    config = TINY.replace(steps=80, validate_every=10, variety={"elements": [4, 6], "random_layouts": 0.5})
    process = launch("starnet", "train", "--config", written(tmp_path, config), "--out", tmp_path / "killed")
    try:
        wait_for((tmp_path / "killed" / "last.ckpt").exists)
    finally:
        process.kill()
        process.wait()
    assert torch.load(tmp_path / "killed" / "last.ckpt")["global_step"] < 80
    for name in ("killed", "whole"):
        train(config, tmp_path / name, progress=False)
    resumed, whole = (load_network(tmp_path / name / "last.ckpt").state_dict() for name in ("killed", "whole"))
    torch.testing.assert_close(resumed, whole)
    with pytest.raises(InputError, match="different learning_rate"):
        train(config.replace(learning_rate=0.1), tmp_path / "killed")


def test_two_processes_train_together(tmp_path):
    config = written(tmp_path, TINY.replace(accelerator="cpu", devices=2, strategy="ddp"))
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, ROOT / "train.py", "--config", config, "--out", tmp_path / "two"]
    done = subprocess.run(command, env=os.environ | loopback, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    train(TINY, tmp_path / "one", progress=False)
    one, two = (load_network(tmp_path / name / "last.ckpt").layers[0].control.weight for name in ("one", "two"))
    assert two.abs().max() > 0
    assert not torch.allclose(one, two)


def test_a_non_finite_gradient_is_skipped_and_logged(tmp_path, monkeypatch):
    loss = WarmStartTask.loss
    monkeypatch.setattr(
        WarmStartTask, "loss", lambda self, problem, i: loss(self, problem, i) * (torch.nan if i == 1 else 1)
    )
    train(TINY, tmp_path, progress=False)
    assert all(weight.isfinite().all() for weight in load_network(tmp_path / "last.ckpt").parameters())
    assert curves(tmp_path).Scalars("train/skipped_steps")[-1].value == 1


def test_training_through_the_sdp_layers_raises_the_rate():
    torch.manual_seed(0)
    config = TINY.replace(unrolled_rounds=1, heads=1)
    task, problem = WarmStartTask(config, Draws(config)), Problem.from_channels(SMALL.draw(8))
    optimiser = torch.optim.Adam(task.parameters(), 1e-2)

    def rate():
        heads = task.network.trace(problem, Surface(), 1, 0)[-1]
        return task.rewards(problem, heads, task.unrolled).mean()

    before = rate().item()
    # Every gradient here passes through the layers; the task's whole loss also has a part that does not.
    for _ in range(8):
        optimiser.zero_grad()
        (-rate()).backward()
        optimiser.step()
    assert rate() > 1.01 * before


def test_held_out_draws_need_seeds_of_their_own():
    with pytest.raises(InputError, match="three different"):
        Draws(TINY.replace(validation_seed=TINY.seed))
