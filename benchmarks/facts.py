"""What facts add to predicted ratings: python benchmarks/facts.py ML_LATEST_SMALL_FOLDER

A fifth of the films lose all their rows, and are new. The others' ratings are split at random, 80/10/10.
With --validation it measures on other rows than the test's, which is how to try out a change.
With --scale it times the fit of a generated catalogue with text instead, and changes to it, and needs no folder.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import rmse, timed

import osdl


def noise_for(ids: pd.Series, random: np.random.Generator) -> pd.DataFrame:
    def joined(separator: str, words: int, each: int) -> list[str]:
        return [separator.join(f"w{word}" for word in row) for row in random.integers(words, size=(len(ids), each))]

    columns = {"group": joined("", 50, 1), "tags": joined("|", 200, 4), "description": joined(" ", 3000, 12)}
    return pd.DataFrame({"id": ids.to_numpy(), "number": random.normal(size=len(ids)), **columns})


def errors(folder: Path, seed: int, on_validation: bool) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    ratings, movies = pd.read_csv(folder / "ratings.csv"), pd.read_csv(folder / "movies.csv")
    films, users = ratings["movieId"].drop_duplicates(), ratings["userId"].drop_duplicates()
    is_new, draw = ratings["movieId"].isin(films.sample(frac=0.2, random_state=seed)), random.random(len(ratings))
    train, validation = ratings[~is_new & (draw < 0.8)], ratings[~is_new & (draw >= 0.8) & (draw < 0.9)]
    new = ratings[is_new & ((draw < 0.2) == on_validation)]
    others = validation if on_validation else ratings[~is_new & (draw >= 0.9)]

    def fitted(**facts: pd.DataFrame) -> osdl.OSDL:
        return osdl.fit(train, validation, ranking=False, seed=seed, **facts)

    models = {
        "no facts": fitted(),
        "movies.csv": fitted(items=movies),
        "movies.csv, added after the fit": fitted().add_items(movies),
        "noise about films and users": fitted(
            items=noise_for(movies["movieId"], random), users=noise_for(users, random)
        ),
    }
    parts = {"new films": new, "other films": others}
    return pd.DataFrame(
        {x: {y: rmse(model.predict(part), part) for y, model in models.items()} for x, part in parts.items()}
    )


def generated_catalogue(count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Ratings, and item features."""
    random = np.random.default_rng(0)
    size = 5 * count
    items = np.append(np.arange(count), (count * random.random(size - count) ** 3).astype(int))
    ratings = pd.DataFrame({"user": random.integers(count // 5, size=size), "item": items}).drop_duplicates()
    ratings["rating"] = np.clip(
        np.rint(3.5 + random.normal(0, 0.5, count)[ratings["item"]] + random.normal(size=len(ratings))), 1, 5
    )
    words = np.array([f"w{word}" for word in range(100_000)], dtype=object)
    texts = [" ".join(words[(len(words) ** random.random(30)).astype(int) - 1]) for _ in range(count)]
    facts = pd.DataFrame(
        {"item": range(count), "brand": words[random.integers(5000, size=count)], "description": texts}
    )
    facts["tags"] = ["|".join(words[tags]) for tags in random.integers(500, size=(count, 3))]
    return ratings, facts.assign(price=random.lognormal(3, 1, count).round(2), in_stock=random.random(count) < 0.9)


def time_catalogue(count: int) -> None:
    ratings, facts = generated_catalogue(count)
    osdl.fit(ratings.head(2000))  # loads the kernels
    without = timed(lambda: osdl.fit(ratings).items_)[1]
    model, seconds = timed(lambda: osdl.fit(ratings, items=facts))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{count:,} items: {without:.0f} s with no facts, {seconds:.0f} s with ({seconds / without:.2f} times).")
    print(f"The peak was {peak:.1f} GB.")
    print("A model of ratings:")
    time_changes(model, facts)
    print("A model of events:")
    time_changes(osdl.fit(ratings[["user", "item"]], items=facts), facts)


def time_changes(model: osdl.OSDL, facts: pd.DataFrame, repeats: int = 9) -> None:
    """CPU time of each kind of change and of the filtered list after it, and last of giving the whole table again."""
    count, spent = len(facts), []

    def changes(step: int) -> dict[str, pd.DataFrame]:
        row = facts.iloc[[step]]
        return {
            "change an item's stock": row[["item"]].assign(in_stock=~row["in_stock"]),
            "add an item": row.assign(item=count + 2 * step),
            "add an item of a new brand": row.assign(item=count + 2 * step + 1, brand=f"brand {step}"),
            "change 100 prices": facts.iloc[step::997].head(100)[["item"]].assign(price=step + 1.0),
        }

    for step in range(repeats):
        for name, rows in changes(step).items():
            first = time.process_time()
            model.add_items(rows)
            changed = time.process_time()
            model.recommend(0, where={"in_stock": True})
            listed = time.process_time()
            model.recommend(0, where={"in_stock": True})
            spent.append((name, changed - first, listed - changed, time.process_time() - listed))
    medians = (
        pd.DataFrame(spent, columns=["ms", "the change", "the next list", "a later list"])
        .groupby("ms", sort=False)
        .median()
    )
    print((1000 * medians).round().astype(int).to_string())
    first = time.process_time()
    model.add_items(facts)
    print(f"Giving the whole table again took {time.process_time() - first:.1f} s.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--validation", action="store_true")
    parser.add_argument("--scale", type=int, nargs="?", const=300_000, metavar="ITEMS")
    arguments = parser.parse_args()
    for category in (osdl.ReadWarning, osdl.FallbackWarning):
        warnings.simplefilter("ignore", category)
    if arguments.scale:
        return time_catalogue(arguments.scale)
    if not arguments.folder:
        parser.error("give the folder of ml-latest-small, or --scale")
    tables = [errors(arguments.folder, seed, arguments.validation) for seed in range(arguments.seeds)]
    gaps = np.array([table - table.loc["no facts"] for table in tables])
    print("| facts | RMSE on new films | RMSE on the others |\n" + "| --- " * 3 + "|")
    for row, (name, means) in enumerate(pd.concat(tables).groupby(level=0, sort=False).mean().iterrows()):
        changes = [f" ({each.mean():+.4f}; from {each.min():+.4f} to {each.max():+.4f})" for each in gaps[:, row].T]
        print(f"| {name} | {' | '.join(f'{x:.4f}{y * bool(row)}' for x, y in zip(means, changes, strict=True))} |")


if __name__ == "__main__":
    main()
