"""The sequence model's training: python benchmarks/sequence_training.py DATA speed|structure [LOG]

`speed` times an epoch beside one of a plain PyTorch SASRec (Kang and McAuley, 2018), on one core. Both have the same
width, depth, dropout, loss and optimiser, and learn from the same windows. SASRec pads each batch to its longest.

`structure` trains the default model with and without the paper's penalty, and gives its nDCG on all validation users.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from common import timed
from swept_logs import LOGS, shards_of
from torch import nn

from osdl.evaluation.list_dataset import ListSplits, load_list_dataset
from osdl.ranking.sequence.epochs import TrainingLog
from osdl.ranking.sequence.inputs import WINDOW
from osdl.ranking.sequence.network import EXPANSION
from osdl.ranking.sequence.settings import SequenceSettings
from osdl.ranking.sparse import padded
from osdl.sweep.worker.sequences import SequenceTask


class SasRec(nn.Module):
    def __init__(self, items: int, settings: SequenceSettings) -> None:
        super().__init__()
        width, dropout = settings.width, settings.dropout
        self.items, self.positions = nn.Embedding(items, width), nn.Embedding(WINDOW, width)
        layer = nn.TransformerEncoderLayer(width, 1, EXPANSION * width, dropout, batch_first=True, norm_first=True)
        self.layers = nn.TransformerEncoder(layer, settings.layers, nn.LayerNorm(width), enable_nested_tensor=False)
        self.dropout = nn.Dropout(dropout)
        for table in (self.items, self.positions):
            nn.init.normal_(table.weight, std=width**-0.5)

    def forward(self, items: torch.Tensor) -> torch.Tensor:
        rows = self.dropout(self.items(items) + self.positions.weight[: items.shape[1]])
        return self.layers(rows, nn.Transformer.generate_square_subsequent_mask(items.shape[1]), is_causal=True)


def sasrec_epoch(data: TrainingLog, settings: SequenceSettings) -> None:
    model, random = SasRec(len(data.items), settings), np.random.default_rng(0)
    optimizer = torch.optim.AdamW(model.parameters(), settings.rate, weight_decay=settings.weight_decay)
    shares = torch.from_numpy(data.sampling_shares).float()
    for batch in data.batches(random):
        items, is_filled = map(torch.from_numpy, padded(batch, batch.items, batch.counts.max()))
        codes, negatives = model(items)[is_filled], torch.multinomial(shares, settings.negatives, replacement=True)
        chosen = (codes * model.items(torch.from_numpy(batch.values))).sum(1, keepdim=True)
        others = codes @ model.items(negatives).T - (len(negatives) * shares[negatives]).log()
        optimizer.zero_grad()
        nn.functional.cross_entropy(
            torch.cat([chosen, others], 1), torch.zeros(len(codes), dtype=torch.long)
        ).backward()
        optimizer.step()


def speed(splits: ListSplits) -> None:
    task = SequenceTask(splits, 0)
    task.training(SequenceSettings(width=4, layers=1, negatives=1)).run_epoch()  # loads the kernels, on one thread
    for settings in (SequenceSettings(width=64, layers=2), SequenceSettings(width=128, layers=1)):
        own = timed((training := task.training(settings)).run_epoch)[1]
        plain = timed(lambda: sasrec_epoch(training.data, settings))[1]  # noqa: B023
        print(f"width {settings.width}, {settings.layers} layers: {own:.1f} s, SASRec {plain:.1f} s: {plain / own:.2f}")


def structure(splits: ListSplits, epochs: int) -> None:
    task, plain = SequenceTask(splits, 0), SequenceSettings(layers=1, epochs=epochs)
    penalised = [replace(plain, structure=name, kappa=kappa) for name in ("toroid", "tree") for kappa in (0.03, 0.3)]
    for settings in (plain, replace(plain, seed=1), *penalised):
        training = task.training(settings)
        while training.epochs < epochs:
            training.run_epoch()
        ndcg = splits.validation.measures(task.model(settings, training.network))["ndcg"].mean()
        print(f"{settings.structure}, κ = {settings.kappa}, seed {settings.seed}: {ndcg:.4f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("measure", choices=["speed", "structure"])
    parser.add_argument("log", nargs="?", default="movielens-1m", choices=list(LOGS))
    parser.add_argument("--epochs", type=int, default=6, help="for `structure`")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        splits = load_list_dataset(shards_of(given.log, given.data, Path(folder))).splits
    if given.measure == "speed":
        speed(splits)
    else:
        structure(splits, given.epochs)


if __name__ == "__main__":
    main()
