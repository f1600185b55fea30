"""Chooses faults, and brings them on two at a time."""

import random
import signal
import threading
import time
from collections import Counter
from contextlib import contextmanager

from chaos.site import AGENTS, CACHES, LEASE, STORAGE
from harness import wait_for

ROLES = {"storage": STORAGE, "cache": CACHES, "agent": AGENTS, "etcd": ["etcd"]}


class Nemesis:
    def __init__(self, site, clients, seed):
        self.site, self.clients, self.chance = site, clients, random.Random(seed)
        self.lock, self.busy, self.deck = threading.Lock(), set(), []
        self.counts, self.events = Counter(), []
        self.draining = None

    def shuffle(self):
        """Every fault comes up for every role before any comes again."""
        faults = [self.kill, self.restart, self.freeze, self.cut_out, self.cut_in, self.cut_both]
        deck = [(fault, role) for fault in faults for role in ROLES] + [(self.move, "map")] * 4
        self.chance.shuffle(deck)
        return deck

    def draw(self):
        """The next fault that has a victim which no other fault holds."""
        with self.lock:
            while True:
                for card in self.deck:
                    free = [name for name in ROLES.get(card[1], ["map"]) if name not in self.busy]
                    if free:
                        self.deck.remove(card)
                        victim = self.chance.choice(free)
                        self.busy.add(victim)
                        return card[0], victim, random.Random(self.chance.random())
                self.deck += self.shuffle()

    def note(self, text):
        self.events.append((self.clients.now(), text))

    def strike(self):
        fault, victim, chance = self.draw()
        self.note(f"{fault.__name__} {victim}")
        with fault(victim, chance):
            # A freeze outlasts the lease. The others may end before it does.
            time.sleep(LEASE * chance.uniform(1.2 if fault == self.freeze else 0.2, 3.5))
        self.note(f"end of {fault.__name__} {victim}")
        with self.lock:
            self.counts[fault.__name__] += 1
            self.busy.remove(victim)

    @contextmanager
    def kill(self, name, _, how=signal.SIGKILL):
        self.site.end(name, how)
        yield
        self.site.start(name)

    @contextmanager
    def restart(self, name, chance):
        """At once, so that the others have not noticed and the old leases still run."""
        with self.kill(name, chance, chance.choice([signal.SIGKILL, signal.SIGTERM])):
            pass
        yield

    @contextmanager
    def freeze(self, name, _):
        self.site.processes[name].send_signal(signal.SIGSTOP)
        yield
        self.site.processes[name].send_signal(signal.SIGCONT)

    @contextmanager
    def cut(self, name, chance, outward, inward):
        """From one other role, or from all. Clients still reach every agent."""
        groups = [STORAGE, STORAGE, CACHES, AGENTS, CACHES + AGENTS, list(self.site.lan.ipv4)]
        if "origins" in self.site.config and name in STORAGE:
            groups += [["origin"]] * 2
        others = chance.choice([peers for group in groups
                                if (peers := [host for host in group if host != name])])
        self.note(f"{name} is cut from {' '.join(others)}")
        links = [(name, others)] * outward + [(other, [name]) for other in others] * inward
        for link in links:
            self.site.lan.cut(*link)
        yield
        for link in links:
            self.site.lan.mend(*link)

    def cut_out(self, name, chance):
        return self.cut(name, chance, True, False)

    def cut_in(self, name, chance):
        return self.cut(name, chance, False, True)

    def cut_both(self, name, chance):
        return self.cut(name, chance, True, True)

    @contextmanager
    def move(self, _, chance):
        """Does not wait for the slots, so that the next faults meet them on their way."""
        self.draining = chance.choice([name for name in [*STORAGE, None] if name != self.draining])
        wait_for(lambda: self.site.drain(self.draining), "etcd to take the map")
        self.note(f"epoch {self.site.config['epoch']} drains {self.draining}")
        yield
