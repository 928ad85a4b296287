"""Which of a spec's searches can be made on some shards, with the packages that are installed."""

from collections.abc import Callable
from dataclasses import replace

from osdl.core.errors import OsdlError
from osdl.data.shards import Manifest
from osdl.evaluation.list_dataset import load_list_dataset
from osdl.ranking.sequence.settings import INSTALL_PYTORCH, has_pytorch
from osdl.sweep.spec import Spec


def _is_split_in_order(location: str, manifest: Manifest) -> bool:
    if manifest.splitting["method"] == "given":
        return load_list_dataset(location).splits.feedback.has_order
    return manifest.splitting["method"] != "random"


def why_no_sequences(location: str, manifest: Manifest) -> str | None:
    """What keeps a sequence model from being trained on this log, and how to mend that."""
    if not _is_split_in_order(location, manifest):
        return (
            "A sequence model learns what comes next, but these events are not split by time. "
            "Give a log with times, and split it by `time` or `user-time`."
        )
    return None if has_pytorch() else f"A sequence model needs PyTorch. {INSTALL_PYTORCH}"


def usable_spec(spec: Spec, location: str, manifest: Manifest, say: Callable[[str], None]) -> Spec:
    spec = spec.for_feedback(manifest.feedback)
    if spec.sequence is None or not (reason := why_no_sequences(location, manifest)):
        return spec
    if not spec.fallback:
        raise OsdlError(reason)
    say(f"Only the ranker's settings are searched. {reason}")
    return replace(spec.fallback, name=spec.name)
