// A backend that answers through a webhook.
import assert from "node:assert/strict";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { test } from "node:test";
import { relayed } from "./support/relay.js";
import { eventually, listen, startHub } from "./support/rig.js";

const SECRET = `whsec_${Buffer.from("a test secret of thirty-two bytes").toString("base64")}`;

for (const isMail of [false, true]) {
  test(`an answer resolves a request, and one to a send is dropped${isMail ? ", as mail" : ""}`, async (t) => {
    const backend = createServer(async (request, response) => {
      await json(request);
      response.setHeader("Content-Type", "application/json").end('{"total":3}');
    });
    const flags = [`--webhook-url=http://${await listen(t, backend)}`, `--webhook-secret=${SECRET}`];
    const hub = await startHub(t, ...flags, "--webhook-address=backend/*", ...(isMail ? ["--mailbox=alice"] : []));
    const alice = await relayed(t, hub, "alice");
    const replies = [];
    alice.relay.passes = (frame) => frame.type !== "reply" || replies.push(frame);

    await alice.send("@(backend/cart)", "add", 1);
    await eventually("the answer to the send has passed", () => replies.length === 1);
    assert.equal(!!replies[0].receipt, isMail);
    assert.deepEqual((await alice.request("@(backend/cart)", "add", 2)).payload, { total: 3 });
    if (isMail) {
      const depth = async () => (await hub.admin("GET", "/api/v1/mailbox?address=alice")).depth;
      await eventually("both are acknowledged", async () => (await depth()) === 0);
    }

    await alice.send("@(backend/cart)", "add", 3);
    await eventually("its answer has passed", () => replies.length === 3);
    await alice.discover(); // so the client has read it
    alice.relay.cut();
    await alice.until("connected", 2);
    await alice.echo();
    assert.deepEqual(
      alice.seen.message.map(({ type }) => type),
      ["echo"],
    );
    if (!isMail) assert.equal(replies.length, 3, "the resume began after the dropped answer");
  });
}
