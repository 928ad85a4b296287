"""A server with an event store in this process. Its followers have no threads, so a test says when they catch up."""

from contextlib import contextmanager

import requests
from servers import in_thread

import osdl
from osdl.event_store.records import CHALLENGER, CONTROL
from osdl.serving.app import Service
from osdl.serving.arms import Arms
from osdl.serving.limits import Limits
from osdl.serving.live.follower import Follower
from osdl.serving.served import ServedModel


def follower_of(model, store, limits=None, version="1"):
    served = ServedModel(osdl.OSDL.from_state(model.state_).set_params(id_type="text"), version, "shop")
    return Follower(served, store, limits or Limits())


class LiveServer:
    def __init__(self, service, address):
        self.service, self.address, self.follower = service, address, service.arms.models[CONTROL]

    def send(self, method, path, **options):
        answer = requests.request(method, self.address + path, **options)
        for each in self.service.arms.followers.values():
            each.catch_up()
        return answer

    def post(self, key, *rows):
        answer = self.send("POST", f"/{key}", json={key: rows})
        assert answer.ok, answer.text
        return answer.json()

    def get(self, path="/recommend", **query):
        answer = requests.get(self.address + path, query)
        assert answer.ok, answer.text
        return answer.json()

    def items(self, path="/recommend", **query):
        return [each["item"] for each in self.get(path, **query)["items"]]


@contextmanager
def live_server(model, store, limits=None, token=None, challenger=None, share=None):
    models = {CONTROL: model} | ({CHALLENGER: challenger} if challenger else {})
    arms = Arms({arm: follower_of(each, store, limits) for arm, each in models.items()}, share)
    service = Service(arms, limits or Limits(), token, store=store)
    with in_thread(service) as address:
        yield LiveServer(service, address)
    service.list_log.close()
