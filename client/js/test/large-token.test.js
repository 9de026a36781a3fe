import { test } from "node:test";
import { signedIn, startHub } from "./support/rig.js";

test("a token above the message limit is refreshed", async (t) => {
  const hub = await startHub(t, "--max-message-size=1KiB", "--access-ttl=2s", "--rotation-rate=0");
  const capabilities = Array.from("abcdefgh", (letter) => `subscribe:${letter.repeat(200)}`);
  const alice = await signedIn(t, hub, "alice", { credentials: await hub.login("alice", { capabilities }) });
  await alice.until("refreshed", 1);
});
