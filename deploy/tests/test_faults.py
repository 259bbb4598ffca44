"""The fault run between containers: failovers, partitions, slow links and kills, under two campaigns."""

import itertools
import json
import os
import random
import threading
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor

import keyfold
import numpy as np
import pytest
from replicated import EVERYONE, REPLICAS, Deployment
from support import eventually, run

pytestmark = [
    pytest.mark.skipif(
        "CONTAINER_FAULTS" not in os.environ,
        reason="a long run on Docker, as root: set CONTAINER_FAULTS",
    ),
    pytest.mark.timeout(6 * 3600),
]
SITES, ATTEMPTS, EPSILON, BUDGET = 4, 30, 1, 1000
TERMS = {"timeouts": {"presence": "4s"}, "start": True}
KINDS = 2 * (["partition"] * 4 + ["slow link"] * 3 + ["kill", "redis"])
KINDS += ["kill", "postgres"]


class Sites:
    """The sites of a series of campaigns. None is ever restarted within one, or given help."""

    def __init__(self, admin, folder, is_private):
        self.admin, self.folder, self.is_private = admin, folder, is_private
        self.campaigns, self.is_over = [], threading.Event()
        # For each campaign: the site, the round's number, and the model that it was given.
        self.passes = defaultdict(list)
        folder.mkdir()
        for site in range(SITES * is_private):
            budget = f"--unit client --epsilon {BUDGET} --delta 1e-4".split()
            run(
                "keyfold",
                "budget",
                "set",
                *budget,
                KEYFOLD_LEDGER=str(self.ledger(site)),
            )

    def ledger(self, site):
        return self.folder / f"{site}.ledger"

    def run(self):
        """A private campaign ends when its attempts do, and the next one then starts."""
        privacy = {
            "unit": "client",
            "epsilon": EPSILON,
            "delta": 1e-7,
            "max_rounds": ATTEMPTS,
        }
        terms = TERMS | ({"privacy": privacy} if self.is_private else {})
        while not self.is_over.is_set():
            name = f"{self.folder.name}-{len(self.campaigns)}"
            self.admin.create_campaign(name, {"w": np.zeros(SITES)}, **terms)
            invitation = self.admin.invite(name, SITES)
            self.campaigns.append(name)
            with ThreadPoolExecutor(SITES) as pool:
                list(
                    pool.map(
                        self.site, range(SITES), [name] * SITES, [invitation] * SITES
                    )
                )

    def site(self, site, name, invitation):
        for round in keyfold.join(
            invitation=invitation,
            key_file=self.folder / f"{site}.key",
            ledger=self.ledger(site) if self.is_private else None,
            weight=1,
            allow_insecure_http=True,
        ):
            self.passes[name].append((site, round.number, round.model["w"].copy()))
            round.model["w"][site] += 1
            time.sleep(1 if self.is_private else 0.1)

    def version(self):
        return self.admin.campaign(self.campaigns[-1]).model_version

    def check_models(self, name):
        """Every model that a site saw is still there, and each is the last plus its cohort's mean."""
        rounds = {it.number: it for it in self.admin.rounds(name)}
        published = [it for it in rounds.values() if it.status == "published"]
        assert [it.base_version for it in published] == list(range(len(published)))
        models = [self.admin.model(name, it)["w"] for it in range(len(published) + 1)]
        trained = defaultdict(set)
        for site, number, seen in self.passes[name]:
            np.testing.assert_array_equal(seen, models[rounds[number].base_version])
            trained[number].add(site)
        for round in [] if self.is_private else published:
            change = models[round.base_version + 1] - models[round.base_version]
            cohort = set(np.flatnonzero(change > 0.1))
            assert (
                len(cohort) == round.participation.sealed >= 3
                and cohort <= trained[round.number]
            )
            mean = [(site in cohort) / len(cohort) for site in range(SITES)]
            np.testing.assert_allclose(change, mean, atol=1e-3)
        return Counter(
            it.void.reason if it.void else it.status for it in rounds.values()
        )

    def check_budgets(self):
        """No site has seen a model in more rounds than its ledger has, or its ledger more than it reserved."""
        for site in range(SITES):
            ledger = json.loads(self.ledger(site).read_text().split("\n", 1)[1])
            used = {it["name"]: it["attempts_used"] for it in ledger["reservations"]}
            assert (
                sum(it["terms"]["epsilon"] for it in ledger["reservations"]) <= BUDGET
            )
            for name in self.campaigns:
                passes = sum(it[0] == site for it in self.passes[name])
                assert passes <= used.get(name, 0) <= ATTEMPTS


def inject(deployment, kind, chance):
    seconds = chance.uniform(0.3, 2)
    primaries = [deployment.postgres[0], deployment.redis[0]]
    if kind == "partition":
        part = chance.choice(["gateway", *primaries, *REPLICAS])
        others = [it for it in EVERYONE if it != part and chance.random() < 0.6]
        # The sentinels stay in touch, so that only `redis` moves its primary.
        others = [it for it in others if not it.startswith("sentinel")] or [REPLICAS[2]]
        with deployment.partition(part, others):
            time.sleep(12 if chance.random() < 0.03 else seconds)
    elif kind == "slow link":
        with deployment.slow_link(
            chance.choice(["gateway", *deployment.postgres, *REPLICAS])
        ):
            time.sleep(seconds)
    elif kind == "kill":
        deployment.kill(chance.choice(REPLICAS), seconds)
    elif kind == "redis":
        deployment.fail_redis_over(is_split=chance.random() < 0.5)
    else:
        deployment.fail_postgres_over(is_silent=chance.random() < 0.15)


@pytest.fixture
def deployment():
    deployment = Deployment()
    try:
        deployment.start()
        yield deployment
    finally:
        deployment.stop()


def test_no_fault_loses_a_model_makes_a_wrong_one_or_overspends_a_budget(
    deployment, tmp_path
):
    connect = lambda it: keyfold.Admin(deployment.url, it, allow_insecure_http=True)
    operator = connect(deployment.credential)
    tenant = operator.create_tenant("clinics")
    operator.set_quotas(tenant, keyfold.records.Amounts(BUDGET, 100, 1 << 30))
    admin = connect(operator.create_credential("tests", tenant=tenant).secret)
    plain, private = both = [
        Sites(admin, tmp_path / it, it == "private") for it in ["plain", "private"]
    ]

    chance, faults = random.Random(int(os.environ.get("SEED", "0"))), Counter()
    kinds = itertools.islice(
        itertools.cycle(KINDS), int(os.environ["CONTAINER_FAULTS"])
    )
    with ThreadPoolExecutor() as pool:
        running = [pool.submit(it.run) for it in both]
        try:
            eventually(lambda: plain.campaigns and plain.version())
            for kind in kinds:
                started = time.monotonic()
                inject(deployment, kind, chance)
                # Of two more models, one is from a round that opened after the fault.
                wanted = plain.version() + 2
                eventually(lambda wanted=wanted: plain.version() >= wanted, seconds=200)
                assert not [it.result() for it in running if it.done()]
                faults[kind] += 1
                print(
                    f"{faults.total()}: {kind}, {time.monotonic() - started:.1f} s",
                    flush=True,
                )
        finally:
            for sites, task in zip(both, running, strict=True):
                sites.is_over.set()
                while not task.done():
                    if admin.campaign(sites.campaigns[-1]).state == "running":
                        admin.stop(sites.campaigns[-1])
                    time.sleep(0.5)
        for task in running:
            task.result()

    print(f"faults: {faults}")
    for sites in both:
        rounds = sum(map(sites.check_models, sites.campaigns), Counter())
        print(f"{len(sites.campaigns)} {sites.folder.name} campaigns: {rounds}")
        assert rounds["published"]
    private.check_budgets()
    assert len(plain.campaigns) == 1
    assert not [it for it in REPLICAS if "panicked" in deployment.log(it)]
