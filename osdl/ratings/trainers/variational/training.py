"""The variational training loop, which updates the users and the items in turn."""

from dataclasses import replace

import numpy as np

from osdl.core.errors import DivergedError, OsdlError
from osdl.core.system.threads import single_threaded_blas
from osdl.ratings.dictionary import Dictionary, TrainingSet
from osdl.ratings.kernels.posterior import record_size, triangle_size
from osdl.ratings.trainers.variational.features import COUNT_FEATURES, Side, sides_of
from osdl.ratings.trainers.variational.model import LEVELS, Parameters, count_levels, item_means
from osdl.ratings.trainers.variational.newcomers import newcomer_map
from osdl.ratings.trainers.variational.posteriors import fill_tiles, lower_triangle, unpacked
from osdl.ratings.trainers.variational.rounds import Block, Prior, SideTraining
from osdl.ratings.trainers.variational.users import solve_users

# The noise variance is held low at first, or it would explain everything before the atoms have found anything.
FIRST_NOISE, HELD_ROUNDS = 0.3, 3
# Keeps ratings that can be fitted exactly from driving the precisions beyond float32.
SMALLEST_NOISE = 1e-3
MAX_BYTES = 16 * 2**30


def training_bytes(users: int, items: int, atoms: int) -> int:
    """The memory that both sides' records take, which is most of a training's."""
    return (users + items) * record_size(atoms + 1) * 4


class Training:
    """A training in progress. It starts from a new dictionary, or from a trained one whose ratings may have grown.

    From one that `dictionary(resumable=True)` gave, it goes on exactly as an unbroken training does.
    """

    def __init__(self, dictionary: Dictionary, data: TrainingSet) -> None:
        self.settings, self.rounds, self.size = dictionary.settings, dictionary.steps, dictionary.coder.atoms + 1
        items, kept = len(dictionary.matrix), dictionary.statistics
        if (needed := training_bytes(len(data.rows), items, self.size - 1)) > MAX_BYTES:
            raise OsdlError(
                f"The variational trainer would need {needed / 2**30:.0f} GB for {self.size - 1} atoms on these "
                "ratings. Give a smaller structure, such as Tree(levels=4), or let osdl.fit choose one."
            )
        with single_threaded_blas():
            sides = data.derived(sides_of)
            if not self.rounds:
                priors = [Prior.first(self.size, len(side.gram)) for side in sides]
                means = np.pad(dictionary.matrix, [(0, 0), (1, 0)])
                covariances = np.broadcast_to(np.float32(0), (items, triangle_size(self.size)))
            elif "covariances" in kept:
                priors = [Prior(kept[f"{name}_map"], kept[f"{name}_precision"]) for name in ("user", "item")]
                means, covariances = item_means(dictionary, slice(None)), kept["covariances"]
            else:
                means = item_means(dictionary, slice(None))
                priors = _nearest_priors(Parameters(**dictionary.parameters), means, *sides)
                covariances = dictionary.parameters["covariances"][count_levels(data.baseline.item_counts)]
            self.users, self.items = (
                SideTraining(side, self.size, prior, self.settings.prior_ridge, kept.get(f"{name}_ridges"))
                for name, side, prior in zip(("user", "item"), sides, priors, strict=True)
            )
        self.noise = float(dictionary.parameters.get("noise", FIRST_NOISE))
        self.items.load(means, covariances)

    def _solve_users(self, block: Block, evidence: np.ndarray) -> np.ndarray:
        given = (self.noise, self.users.prior.precision, block.prior_means)
        if self.rounds < HELD_ROUNDS:
            return block.rows.solve(evidence, *given)
        return solve_users(block.rows, evidence, block.counts, *given, self.settings)

    def _solve_items(self, block: Block, evidence: np.ndarray) -> np.ndarray:
        return block.rows.solve(evidence, self.noise, self.items.prior.precision, block.prior_means)

    def run(self, rounds: int) -> None:
        with single_threaded_blas():
            for _ in range(rounds):
                error = self.users.step(self.items.to_records(), self._solve_users)
                if not np.isfinite(error):
                    raise DivergedError(f"Training diverged in round {self.rounds + 1}. Try a smaller kappa.")
                if self.rounds + 1 >= HELD_ROUNDS:
                    self.noise = float(np.float32(max(error, SMALLEST_NOISE)))
                self.items.step(self.users.to_records(), self._solve_items)
                self.rounds += 1

    def _shared_covariances(self) -> np.ndarray:
        """The items' mean covariance at each of `count_levels`. Level 0 has the prior, and gaps copy the one below."""
        sums, counts = np.zeros((LEVELS, triangle_size(self.size))), np.zeros(LEVELS)
        for block in self.items.blocks:
            members = (count_levels(block.ratings.counts) == np.arange(LEVELS)[:, None]).astype(np.float32)
            sums, counts = sums + members @ block.rows.covariances(), counts + members.sum(axis=1)
        sums[0], counts[0] = np.linalg.inv(self.items.prior.precision.astype(float))[lower_triangle(self.size)], 1
        nearest = np.maximum.accumulate(np.where(counts > 0, np.arange(LEVELS), 0))
        return sums[nearest] / counts[nearest, None]

    def dictionary(self, *, resumable: bool = False) -> Dictionary:
        users, items, means = self.users, self.items, self.items.means()
        user_counts, item_counts = users.side.ratings.counts, items.side.ratings.counts
        new_item = _typical_newcomer(means, item_counts)
        means = np.where(item_counts[:, None] > 0, means, new_item)
        user_means, first_side_feature = users.means(), users.side.first_side_feature
        with single_threaded_blas():
            if items.side.side_features is not None:
                means = items.side.side_features.with_newcomers(means, item_counts)
            parameters = Parameters(
                item_biases=means[:, 0],
                item_log_counts=users.side.other_log_counts,
                implicit=users.side.projection @ users.prior.map[:, COUNT_FEATURES:first_side_feature].T,
                covariances=self._shared_covariances(),
                count_map=users.prior.map[:, :COUNT_FEATURES],
                count_ranges=users.side.ranges,
                precision=users.prior.precision,
                noise=np.array(self.noise),
                new_user=_typical_newcomer(user_means, user_counts),
                new_item=new_item,
            )
            if (profiles := users.side.side_features) is not None:
                indices = profiles.examples(user_counts)
                maps = users.prior.map[:, first_side_feature:].T, newcomer_map(profiles, indices, user_means[indices])
                parameters = replace(parameters, profile_map=maps[0], newcomer_map=maps[1])
        statistics = {"trained_ratings": np.array(users.side.ratings.size)}
        trainings = {"user": users, "item": items}
        statistics |= {
            f"{name}_ridges": training.ridges.by_column
            for name, training in trainings.items()
            if training.side.side_features
        }
        if resumable:
            statistics["covariances"] = np.concatenate([block.rows.covariances() for block in items.blocks])
            for name, training in trainings.items():
                statistics |= {f"{name}_map": training.prior.map, f"{name}_precision": training.prior.precision}
        return Dictionary(self.settings, means[:, 1:], statistics, self.rounds, parameters.to_arrays())


def _nearest_priors(known: Parameters, means: np.ndarray, users: Side, items: Side) -> list[Prior]:
    """The priors of a trained dictionary, expressed in the features of the present ratings."""
    projection = users.projection
    user_map = np.hstack(
        [known.count_map, known.implicit.T @ projection / np.einsum("ij,ij->j", projection, projection)]
    )
    if users.side_features is not None:
        blank = np.zeros((len(users.side_features.columns), len(user_map)), np.float32)
        user_map = np.hstack([user_map, (blank if known.profile_map is None else known.profile_map).T])
    right_sides = sum(
        part @ fill_tiles(means[span].T).T for span, part in zip(items.spans, items.features, strict=True)
    )
    item_map = np.linalg.solve(items.gram + np.diag(1 + 1e-6 * np.diag(items.gram)), right_sides).T
    item_precision = np.linalg.inv(unpacked(known.covariances[0], len(known.precision)))
    return [Prior(user_map, known.precision), Prior(item_map.astype(np.float32), item_precision.astype(np.float32))]


def _typical_newcomer(means: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The row of a cold-start user or item: the shrunken mean of the tenth of rows with the fewest ratings."""
    lightest = (counts > 0) & (counts <= np.quantile(counts[counts > 0], 0.1))
    return (means[lightest].sum(axis=0, dtype=float) / (lightest.sum() + 5)).astype(np.float32)
