"""Running a sweep's scheduler in the test's own process, without Ray."""

from osdl.sweep.samplers import sampler_for
from osdl.sweep.scheduler import Scheduler


def scheduler_for(spec, splits, journal, on_finished=lambda settings, record: None):
    sampler = sampler_for(spec, splits)
    return Scheduler(spec=spec, sampler=sampler, users=len(splits.train), journal=journal, on_finished=on_finished)
