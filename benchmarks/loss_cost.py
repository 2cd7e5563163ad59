"""The CPU time and memory of the losses on logits, as ratios to torch's plain losses, forward and backward.

python benchmarks/loss_cost.py

The two are timed in turns on one thread, and the median of the ratios is given. The check on the counts is still on,
as in the first 4,096 steps of a run.
"""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from itertools import accumulate

import torch
from torch import Tensor, nn
from torchvision.models import resnet18

from bclightning import BiasCorrectedBCE, BiasCorrectedCrossEntropy, count_labels
from bclightning.errors import DataWarning

Step = Callable[[], None]


def steps(network: nn.Module, inputs: Tensor, targets: Tensor, ours: nn.Module, plain: nn.Module) -> tuple[Step, Step]:
    def step(criterion: nn.Module) -> None:
        criterion(network(inputs), targets).backward()
        network.zero_grad()
        inputs.grad = None

    return lambda: step(ours), lambda: step(plain)


def long_tail(classes: int, *shape: int) -> tuple[Tensor, nn.Module, nn.Module]:
    counts = torch.logspace(3, 1, classes).round()
    labels = torch.multinomial(counts, torch.Size(shape).numel(), replacement=True).view(shape)
    return labels, BiasCorrectedCrossEntropy(counts), nn.CrossEntropyLoss()


def cases() -> Iterator[tuple[str, int, tuple[Step, Step]]]:
    """A name, the turns to time, and our step and torch's."""
    for classes in (2, 100, 1000):
        features = torch.randn(128, 512, requires_grad=True)
        both = steps(nn.Linear(512, classes), features, *long_tail(classes, 128))
        yield f"a linear head and the loss, 128 x 512, {classes:,} classes", 100, both
    for classes in (2, 10):
        logits = torch.randn(8, classes, 256, 256, requires_grad=True)
        both = steps(nn.Identity(), logits, *long_tail(classes, 8, 256, 256))
        yield f"the loss alone, 8 x 256 x 256 pixels, {classes} classes", 15, both
    masks = (torch.rand(8, 1, 256, 256) < 0.02).float()
    binary = BiasCorrectedBCE(*count_labels(masks, multilabel=True)), nn.BCEWithLogitsLoss()
    logits = torch.randn_like(masks, requires_grad=True)
    yield "the binary loss alone, 8 x 256 x 256 pixels", 15, steps(nn.Identity(), logits, masks, *binary)
    both = steps(resnet18(num_classes=10), torch.randn(32, 3, 64, 64), *long_tail(10, 32))
    yield "ResNet-18, 32 images of 64 x 64, 10 classes", 11, both


def seconds(step: Step) -> float:
    start = time.process_time()
    step()
    return time.process_time() - start


def peak_bytes(step: Step) -> int:
    with torch.profiler.profile(profile_memory=True) as profile:
        step()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    return max(accumulate(event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())))


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    # One batch, repeated, is unlike any counts.
    warnings.simplefilter("ignore", DataWarning)
    print("| Step | torch's, ms | time ratio | peak memory ratio |\n|---|---|---|---|")
    for name, turns, (ours, plain) in cases():
        timed = [(seconds(ours), seconds(plain)) for _ in range(turns)]
        ratio = statistics.median(own / theirs for own, theirs in timed)
        milliseconds = 1000 * statistics.median(theirs for _, theirs in timed)
        print(f"| {name} | {milliseconds:.1f} | {ratio:.2f} | {peak_bytes(ours) / peak_bytes(plain):.2f} |", flush=True)


if __name__ == "__main__":
    main()
