"""Training the sequence model with PyTorch. NumPy draws all random numbers, seeded by the epoch, so it can resume.

The rate is constant, and the model is a moving average of the weights. So it is usable after any epoch, and trials
can be compared long before their end.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from osdl.core.arrays import Arrays, grouped, members
from osdl.core.errors import DivergedError, OsdlError
from osdl.ranking.kernels.recurrence import add_running_means, running_mean_gradients
from osdl.ranking.sequence.epochs import TrainingLog
from osdl.ranking.sequence.inputs import KINDS, Sequences
from osdl.ranking.sequence.network import EPSILON, PARTS, Network, weight_shapes
from osdl.ranking.sequence.settings import INSTALL_PYTORCH, SequenceSettings

try:
    import torch
    from torch import Tensor
    from torch.nn import functional
except ModuleNotFoundError:
    raise OsdlError(f"Training a sequence model needs PyTorch. {INSTALL_PYTORCH}") from None

# The exponent of the paper's penalty.
_ETA = 0.5
# The average is brought up to date every few steps, and reaches back over about this share of all steps so far.
_AVERAGE_EVERY, _AVERAGED_SHARE = 4, 0.1
_MASK_SHIFTS = 1 << 16


class _WithRunningMeans(torch.autograd.Function):
    """A layer's gated running means, by our own kernel, since PyTorch has no scan on the CPU.

    `parts` comes with the gates' logits, which are overwritten with their sigmoid.
    """

    @staticmethod
    def forward(context: Any, starts: np.ndarray, parts: Tensor, masks: Tensor, rows: Tensor) -> Tensor:
        parts[:, : rows.shape[1]].sigmoid_()
        means, sums = torch.empty_like(rows), torch.empty_like(rows)
        add_running_means(starts, *(each.numpy() for each in (parts, masks, rows, means, sums)))
        context.starts, context.arrays = starts, [each.numpy() for each in (parts, masks, means)]
        return sums

    @staticmethod
    def backward(context: Any, of_sums: Tensor) -> tuple[None, Tensor, None, Tensor]:
        of_parts, scratch = torch.empty(context.arrays[0].shape), np.zeros((2, of_sums.shape[1]), np.float32)
        running_mean_gradients(context.starts, *context.arrays, of_sums.contiguous().numpy(), of_parts.numpy(), scratch)
        return None, of_parts, None, of_sums


class _LogTotals(torch.autograd.Function):
    """`logsumexp` of each code's scores for some items, in place. PyTorch's makes four more tables of that size."""

    @staticmethod
    def forward(context: Any, codes: Tensor, rows: Tensor, biases: Tensor) -> Tensor:
        highest = (shares := torch.addmm(biases, codes, rows.T)).amax(1, keepdim=True)
        totals = shares.sub_(highest).exp_().sum(1)
        context.save_for_backward(codes, rows, shares, totals)
        return totals.log() + highest[:, 0]

    @staticmethod
    def backward(context: Any, of_logs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        codes, rows, shares, totals = context.saved_tensors
        of_scores = shares.mul_((of_logs / totals)[:, None])
        return of_scores @ rows, of_scores.T @ codes, of_scores.sum(0)


class _Dropout:
    """Dropout masks, each a random slice of one long mask, since drawing them anew would take a third of a step."""

    def __init__(self, share: float, random: np.random.Generator) -> None:
        self._share, self._random, self._mask = share, random, torch.empty(0)

    def mask_for(self, rows: Tensor) -> Tensor:
        if len(self._mask) < rows.numel() + _MASK_SHIFTS:
            is_kept = self._random.random(rows.numel() + 2 * _MASK_SHIFTS) >= self._share
            self._mask = torch.from_numpy(is_kept / np.float32(1 - self._share))
        first = self._random.integers(_MASK_SHIFTS)
        return self._mask[first : first + rows.numel()].view_as(rows)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Limits PyTorch to one thread, so that rounding, and so the model, does not depend on the number of cores."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _normalised(rows: Tensor) -> Tensor:
    return functional.layer_norm(rows, rows.shape[1:], eps=EPSILON)


def _rows(table: Tensor, indices: np.ndarray) -> Tensor:
    return table.index_select(0, torch.from_numpy(indices))


def unit_codes(weights: dict[str, Tensor], layers: int, batch: Sequences, mask_for: Any = torch.ones_like) -> Tensor:
    """The code after each event, before the gain. `Network.code` gives the same for a history's last."""

    def linear(name: str, rows: Tensor) -> Tensor:
        return torch.addmm(weights[f"{name}_bias"], rows, weights[name])

    details = (weights["gaps"][:, None] + weights["kinds"]).flatten(0, 1)
    rows = _rows(weights["dictionary"], batch.items).add_(_rows(details, batch.gaps * KINDS + batch.kinds))
    rows = _normalised(rows) * mask_for(rows)
    for layer in range(layers):
        inputs = _normalised(rows) if layer else rows
        matrix, bias = (torch.cat([weights[f"{name}_{layer}{end}"] for name in PARTS], -1) for end in ("", "_bias"))
        rows = _WithRunningMeans.apply(batch.starts, torch.addmm(bias, inputs, matrix), mask_for(rows), rows)
        hidden = linear(f"widen_{layer}", _normalised(rows)).relu_()
        rows = torch.addcmul(rows, linear(f"narrow_{layer}", hidden), mask_for(rows))
    return _normalised(rows)


def group_penalty(codes: Tensor, groups: Tensor) -> Tensor:
    """The paper's Ω, with means in place of its sums, so that it is at most about 1 at any width."""
    mean_squares = codes.square() @ (groups / groups.sum(1, keepdim=True)).T
    return ((mean_squares + EPSILON) ** (_ETA / 2)).mean(1).pow(1 / _ETA).mean()


def _initial_weights(items: int, settings: SequenceSettings) -> Arrays:
    random, weights = np.random.default_rng([settings.seed, 19]), {}
    for name, shape in weight_shapes(items, settings.width, settings.layers).items():
        spread = 0.0 if len(shape) == 1 or name in ("gaps", "kinds") else settings.width**-0.5 / 2
        weights[name] = random.normal(0, spread, shape)
    weights["gain"] += 1
    for layer in range(settings.layers):  # the atoms start with memories from two events to fifty
        weights[f"gate_{layer}_bias"] = np.linspace(0, -4, settings.width)
    return {name: each.astype(np.float32) for name, each in weights.items()}


class Training:
    """One model's training, an epoch at a time. With `start` it goes on from that model, perhaps of other items."""

    def __init__(self, data: TrainingLog, settings: SequenceSettings, start: Network | None = None) -> None:
        self.data, self.settings, self.epochs, self._steps = data, settings, 0, 0
        weights = _initial_weights(len(data.items), settings)
        if start:
            _, own, theirs = np.intersect1d(data.items, start.items, return_indices=True)
            for name in ("dictionary", "item_bias"):
                weights[name][own] = start.weights[name][theirs]
            weights = start.weights | {name: weights[name] for name in ("dictionary", "item_bias")}
        self._weights = {name: torch.tensor(each, requires_grad=True) for name, each in weights.items()}
        self._average = {name: torch.tensor(each) for name, each in weights.items()}
        matrices, vectors = ([x for x in self._weights.values() if x.ndim == rank] for rank in (2, 1))
        parts = [{"params": matrices}, {"params": vectors, "weight_decay": 0.0}]
        self._optimizer = torch.optim.AdamW(parts, settings.rate, weight_decay=settings.weight_decay, fused=True)
        self._groups = torch.from_numpy(settings.groups()) if settings.kappa else None

    @property
    def network(self) -> Network:
        return Network(self.data.items, {name: each.numpy().copy() for name, each in self._average.items()})

    @_one_thread()
    def run_epoch(self) -> float:
        """Returns the mean loss."""
        random, losses = np.random.default_rng([self.settings.seed, 20, self.epochs]), []
        drop, totals = _Dropout(self.settings.dropout, random), self.data.sampling_shares.cumsum()
        for batch in self.data.batches(random):
            negatives = totals[:-1].searchsorted(random.random(self.settings.negatives))
            self._optimizer.zero_grad()
            (loss := self._loss(batch, negatives, drop)).backward()
            self._optimizer.step()
            self._count_step()
            losses.append(loss.item())
        if not np.isfinite(losses).all():
            raise DivergedError(f"The sequence model diverged in epoch {self.epochs + 1}. Lower its rate.")
        self.epochs += 1
        return float(np.mean(losses or 0))

    def _loss(self, batch: Sequences, negatives: np.ndarray, drop: _Dropout) -> Tensor:
        """A sampled softmax with shared negatives and the log-Q correction (Bengio and Senécal, 2008)."""
        weights, both = self._weights, np.concatenate([batch.values, negatives])
        unit = unit_codes(weights, self.settings.layers, batch, drop.mask_for)
        codes, sizes = unit * weights["gain"], [batch.size, len(negatives)]
        (chosen, sampled), (chosen_bias, sampled_bias) = (
            _rows(weights[name], both).split(sizes) for name in ("dictionary", "item_bias")
        )
        expected_draws = torch.from_numpy(len(negatives) * self.data.sampling_shares[negatives]).float()
        others = _LogTotals.apply(codes, sampled, sampled_bias - expected_draws.log())
        loss = functional.softplus(others - (codes * chosen).sum(1) - chosen_bias).mean()
        return loss if self._groups is None else loss + self.settings.kappa * group_penalty(unit, self._groups)

    @torch.no_grad()
    def _count_step(self) -> None:
        self._steps += 1
        if (share := _AVERAGE_EVERY / (_AVERAGED_SHARE * self._steps)) >= 1 or not self._steps % _AVERAGE_EVERY:
            for name, average in self._average.items():
                average.lerp_(self._weights[name], min(share, 1))

    def to_arrays(self) -> Arrays:
        """A checkpoint."""
        arrays: Arrays = {"progress": np.array([self.epochs, self._steps])}
        for name, weight in self._weights.items():
            tensors = {"weight": weight.detach(), "average": self._average[name], **self._optimizer.state[weight]}
            arrays |= grouped(name, {part: each.numpy() for part, each in tensors.items()})
        return arrays

    def fits(self, arrays: Arrays) -> bool:
        """Whether a checkpoint is of a model with as many items, atoms and layers."""
        theirs = {name.removesuffix(".weight"): arrays[name].shape for name in arrays if name.endswith(".weight")}
        return theirs == {name: weight.shape for name, weight in self._weights.items()}

    @torch.no_grad()
    def restore(self, arrays: Arrays) -> None:
        """Goes on from a checkpoint that `fits`."""
        self.epochs, self._steps = arrays["progress"].tolist()
        for name, weight in self._weights.items():
            tensors = {part: torch.tensor(each) for part, each in members(name, arrays).items()}
            weight.copy_(tensors.pop("weight"))
            self._average[name], self._optimizer.state[weight] = tensors.pop("average"), tensors
