"""The losses inside other people's machinery: weight averaging, checkpoints, transformers and DDP."""

import subprocess
import sys

import pytest
import torch
from torch import distributed, nn

from bclightning import BiasCorrectedCrossEntropy, BiasCorrectedLoss
from bclightning.errors import InputError

LABELS = (torch.arange(64) % 8 == 0).long()


class Holder(nn.Module):
    def __init__(self, counts=(900, 100)):
        super().__init__()
        self.head = nn.Linear(6, 2)
        self.on_features = BiasCorrectedLoss(counts)
        self.on_logits = BiasCorrectedCrossEntropy(counts)

    def forward(self):
        rows = torch.randn(64, 6)
        return self.on_features(self.head, rows, LABELS).loss + self.on_logits(self.head(rows), LABELS)


def trained():
    holder = Holder()
    holder()
    return holder


def test_weights_from_before_the_losses_were_added_load_and_the_other_way_round():
    before = nn.ModuleDict({"head": nn.Linear(6, 2)})
    after = trained()
    after.load_state_dict(before.state_dict())
    assert torch.equal(after.head.weight, before.head.weight)
    before.load_state_dict(after.state_dict())


def test_weights_load_for_other_counts_and_leave_the_bank_behind():
    other = Holder((900, 10))
    other.load_state_dict(trained().state_dict())
    assert other.on_features.bank.counts == [0, 0]
    with pytest.raises(RuntimeError, match="class counts, generator and bank_size"):
        other.on_features.load_state_dict(trained().on_features.bank_state())


def test_data_parallel_is_refused_for_the_bank():
    replica = BiasCorrectedLoss([900, 100])._replicate_for_data_parallel()
    with pytest.raises(InputError, match="DistributedDataParallel"):
        replica(nn.Linear(6, 2), torch.randn(64, 6), LABELS)


@pytest.mark.slow
def test_timm_averages_a_model_that_holds_the_losses():
    from timm.utils import ModelEmaV3

    holder = Holder()
    average = ModelEmaV3(holder)
    holder()
    nn.init.ones_(holder.head.weight)
    average.update(holder, step=0)
    assert torch.equal(average.module.head.weight, holder.head.weight)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_sharded_checkpoint_loads_into_a_new_model(tmp_path):
    from torch.distributed import checkpoint

    old = trained()
    new = Holder()
    checkpoint.save(old.state_dict(), checkpoint_id=tmp_path)
    checkpoint.load(new.state_dict(), checkpoint_id=tmp_path)
    assert torch.equal(new.head.weight, old.head.weight)


@pytest.mark.slow
def test_a_transformers_model_that_holds_the_losses_loads_and_trains_on(tmp_path):
    from transformers import PretrainedConfig, PreTrainedModel

    class Config(PretrainedConfig):
        model_type = "holder"

    class Model(PreTrainedModel):
        config_class = Config

        def __init__(self, config):
            super().__init__(config)
            self.holder = Holder()
            self.post_init()

    def first_loss(model):
        torch.manual_seed(0)
        return model.train().holder()

    model = Model(Config())
    expected = first_loss(model)
    model.save_pretrained(tmp_path)
    assert first_loss(Model.from_pretrained(tmp_path).to("cpu")) == expected


def rank_loss(network, rank):
    """The second rank has no rare row."""
    torch.manual_seed(rank)
    labels = LABELS * (rank == 0)
    return BiasCorrectedCrossEntropy([900, 100])(network(torch.randn(64, 6) + 3 * labels[:, None]), labels)


def train_rank(rank, network, folder):
    distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    if rank == 0:
        # A collective call in the loss would hang here.
        rank_loss(network, 0)
    wrapped = nn.parallel.DistributedDataParallel(network)
    rank_loss(wrapped, rank).backward()
    torch.save(network.weight.grad, folder / f"{rank}.pt")
    distributed.destroy_process_group()


@pytest.mark.slow
def test_two_ranks_get_the_mean_of_their_gradients(tmp_path):
    network = nn.Linear(6, 2)
    torch.multiprocessing.start_processes(train_rank, (network, tmp_path), 2, start_method="fork")
    ((rank_loss(network, 0) + rank_loss(network, 1)) / 2).backward()
    for rank in range(2):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), network.weight.grad)


@pytest.mark.slow
def test_the_losses_import_only_torch_until_a_generator_is_needed():
    program = """
import sys, torch
before = {name.partition(".")[0] for name in sys.modules}
from bclightning import BiasCorrectedBCE, BiasCorrectedCrossEntropy, BiasCorrectedLoss, count_labels, losses
logits, labels = torch.randn(8, 2, requires_grad=True), torch.arange(8) // 6
BiasCorrectedCrossEntropy(count_labels(labels))(logits, labels)
BiasCorrectedBCE(2, 8)(logits[:, 0], labels)
BiasCorrectedLoss([6, 2], method="weighted")(torch.nn.Identity(), logits, labels)
print(*{name.partition(".")[0] for name in sys.modules} - before - sys.stdlib_module_names)
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert run.stdout.split() == ["bclightning"]
