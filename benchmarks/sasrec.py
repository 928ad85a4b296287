"""The peer for the sequence model's speed: a plain PyTorch SASRec (Kang and McAuley, 2018).

It has the same width, depth, dropout, loss and optimiser as ours, and learns from the same windows. It pads each batch
to its longest.
"""

import numpy as np
import torch
from torch import nn

from osdl.ranking.sequence.epochs import TrainingLog
from osdl.ranking.sequence.inputs import WINDOW
from osdl.ranking.sequence.network import EXPANSION
from osdl.ranking.sequence.settings import SequenceSettings
from osdl.ranking.sparse import padded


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
