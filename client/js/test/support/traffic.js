// Numbered messages of every kind from Alice to Bob, and the check that each came once and in order.
import assert from "node:assert/strict";
import { relayed } from "./relay.js";
import { eventually } from "./rig.js";

const STREAMS = ["@(bob)", "@(bob/job)", "news", "broadcast"];

export async function startTraffic(t, alicesHub, bobsHub = alicesHub) {
  const [alice, bob] = [await relayed(t, alicesHub, "alice"), await relayed(t, bobsHub, "bob")];
  const [sent, received] = [0, 1].map(() => Object.fromEntries(STREAMS.map((stream) => [stream, []])));
  bob.on("message", (message) => {
    received[message.metadata.broadcast ? "broadcast" : message.to].push(message.payload);
    if (message.type === "question") return bob.reply(message, "answer", message.payload);
  });
  await bob.register({ actorAddress: "@(bob/job)" });
  await bob.subscribe("news", (message) => received.news.push(message.payload));

  const calls = [];
  let count = 0;
  const next = (stream) => {
    sent[stream].push(count);
    return count++;
  };
  const ask = async (n) => assert.equal((await alice.request("@(bob)", "question", n)).payload, n);
  return {
    alice,
    bob,
    /** Makes a few calls of each kind, and does not wait for them. */
    burst() {
      for (let i = 0; i < 3; i++) {
        const made = [
          alice.send("@(bob)", "n", next("@(bob)")),
          alice.tell("@(bob)", "n", next("@(bob)")),
          ask(next("@(bob)")),
          alice.tell("@(bob/job)", "n", next("@(bob/job)")),
          alice.publish("news", "n", next("news")),
          alice.broadcast("n", next("broadcast")),
        ];
        calls.push(Promise.allSettled(made));
      }
    },
    /** A last burst follows all the others, so a double would show before it. */
    async check() {
      await Promise.all(calls);
      this.burst();
      const failures = (await Promise.all(calls)).flat().filter(({ reason }) => reason);
      assert.deepEqual(failures, []);
      await eventually("the last come", () => STREAMS.every((each) => received[each].at(-1) === sent[each].at(-1)));
      assert.deepEqual(received, sent);
      for (const { seen } of [alice, bob]) {
        assert.deepEqual(
          [seen.gap, seen.lost, seen.error.filter((error) => error.outcome === "unknown")],
          [[], [], []],
        );
        assert.deepEqual(
          seen.connected.map(({ resumed }) => resumed),
          [false, ...seen.disconnected.map(() => true)],
        );
      }
      assert.deepEqual(alice.seen.message, [], "a reply came twice");
    },
  };
}

/** Cuts an actor's link, and keeps it away until the function that this returns is called. */
export async function keepAway({ relay, seen, until }) {
  const drops = seen.disconnected.length;
  relay.down = true;
  relay.cut();
  await until("disconnected", drops + 1);
  return () => {
    relay.down = false;
    return until("connected", drops + 2);
  };
}

export const gapsOf = ({ seen }) => seen.gap.map(({ stream, name, reason }) => `${stream} ${name} ${reason}`).sort();

/** What `gapsOf` gives when all of Bob's streams have a gap. */
export const everyGap = (reason) =>
  ["address @(bob)", "address @(bob/job)", "broadcast ", "topic news"].map((stream) => `${stream} ${reason}`);
