// A Connection on links that are dead, slow or refused.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { createServer } from "node:http";
import { createServer as createSecureServer } from "node:https";
import { describe, test } from "node:test";
import { promisify } from "node:util";
import { build } from "esbuild";
import { Connection } from "../dist/index.js";
import { launch, needsChromium } from "./support/chromium.js";
import { eventually, freePort, listen, path, signedIn, startHub, startProxy } from "./support/rig.js";

const run = promisify(execFile);
/** At SLOW bytes a second, LARGE takes 7 s, which is longer than a silent link is given. */
const SLOW = 100_000;
const LARGE = "x".repeat(700_000);

describe("in Node", { concurrency: true }, () => {
  test("a call with no answer finds a dead link before its own timeout", async (t) => {
    const alice = await signedIn(t, await startHub(t), "alice", { resume: false });
    alice.proxy.blackHole();
    const lost = { code: "connection_lost", outcome: "unknown", message: /stopped answering/ };
    await assert.rejects(alice.send("@(alice)", "lost", null, { timeout: 9000 }), lost);
    await alice.echo();
  });

  for (const [direction, name] of ["upload", "download"].entries()) {
    test(`a slow ${name} is not taken for a dead link`, async (t) => {
      const alice = await signedIn(t, await startHub(t), "alice");
      alice.proxy.rates[direction] = SLOW;
      await Promise.all([alice.tell("@(alice)", "large", LARGE), alice.subscribe("news", () => {})]);
      assert.deepEqual(alice.seen.disconnected, []);
      await alice.until("message", 1);
    });
  }

  test("close lets a program end, whatever it was waiting for", async (t) => {
    const hub = await startHub(t);
    const proxy = await startProxy(t, hub.address);
    const control = await listen(
      t,
      createServer((_, response) => response.end(proxy.blackHole())),
    );
    const mute = await listen(
      t,
      createServer().on("upgrade", (_, socket) => t.after(() => socket.destroy())),
    );
    const program = `import { Connection } from "./dist/index.js";
      const tokens = { getToken: async () => "${(await hub.login("alice")).accessToken}" };
      const all = [
        new Connection({ url: "ws://${proxy.address}", tokens, timeout: 60_000 }),
        new Connection({ url: "ws://${mute}", tokens }),
        new Connection({ url: "ws://127.0.0.1:${await freePort()}", tokens, minBackoff: 60_000 }),
        new Connection({ url: "ws://${mute}", tokens: { getToken: () => new Promise(() => {}) } }),
      ];
      const calls = all.map((each) => each.connect().catch((error) => error.code));
      await calls[0];
      calls.push(all[0].request("@(alice)", "never answered").catch((error) => error.outcome));
      await all[0].discover();
      await fetch("http://${control}");
      const late = setTimeout(() => console.log("close is slow"), 4000);
      await Promise.all(all.map((each) => each.close()));
      clearTimeout(late);
      console.log(...(await Promise.all(calls)));
      setTimeout(() => console.log("still running"), 3000).unref();`;
    const { stdout } = await run("node", ["--input-type=module", "-e", program], { cwd: path("."), timeout: 20_000 });
    assert.equal(stdout, "undefined not_connected not_connected not_connected unknown\n");
  });

  test("a failure to connect names its cause", async (t) => {
    const hub = await startHub(t);
    const selfSigned = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=hub -keyout -";
    const { stdout: pem } = await run("openssl", selfSigned.split(" "));
    const secure = await listen(t, createSecureServer({ key: pem, cert: pem }));
    const busy = await listen(
      t,
      createServer((_, response) => response.writeHead(503).end()),
    );
    const junk = async () => "junk";
    const failing = () => Promise.reject(new Error("the vault is sealed"));
    const cases = [
      [`ws://127.0.0.1:${await freePort()}`, junk, "not_connected", /ECONNREFUSED/],
      [`wss://${secure}`, junk, "not_connected", /self.signed certificate/],
      [`ws://${busy}`, junk, "not_connected", /503/],
      [hub.socketUrl, failing, "not_connected", /the vault is sealed/],
      [hub.socketUrl, junk, "authentication_required", /malformed/],
    ];
    await Promise.all(
      cases.map(async ([url, getToken, code, cause]) => {
        const connection = new Connection({ url, tokens: { getToken }, timeout: 3000, minBackoff: 50 });
        t.after(() => connection.close());
        for (const call of [connection.connect(), connection.send("@(bob)", "note")].map((c) => c.catch((e) => e))) {
          const error = await call;
          assert.equal(error.code, code);
          assert.match(error.message, cause);
          assert.match(error.cause.message, cause);
        }
      }),
    );
  });

  test("a call after the hub has ended the connection gets the hub's reason", async (t) => {
    const hub = await startHub(t);
    const [first, second] = [await signedIn(t, hub, "alice"), await signedIn(t, hub, "alice")];
    await first.register();
    await second.register();
    await first.until("closed", 1);
    await assert.rejects(first.discover(), { code: "not_connected", message: /duplicate_connection/ });
  });
});

test("in Chromium", { ...needsChromium, concurrency: true }, async (t) => {
  const browser = await launch();
  t.after(() => browser.close());

  /** Opens a page on which `hub` is connected as Alice, through a proxy. */
  async function open(t, rights, resume = true) {
    const hub = await startHub(t);
    const proxy = await startProxy(t, hub.address);
    const contents = `import { createElement } from "react";
      import { createRoot } from "react-dom/client";
      import { Connection, Keeper, tokenService } from "./dist/index.js";
      import { useSubscription } from "./dist/react.js";
      window.keeper = new Keeper({ source: tokenService() });
      window.hub = new Connection({ url: "ws://${proxy.address}", tokens: keeper, timeout: 30_000, resume: ${resume} });
      window.seen = [];
      for (const event of ["message", "disconnected"]) hub.on(event, () => seen.push(event));
      const News = () => useSubscription(hub, "news", () => seen.push("news")) ? "refused" : "listening";
      window.render = () => createRoot(document.body).render(createElement(News));`;
    const { outputFiles } = await build({ stdin: { contents, resolveDir: path(".") }, bundle: true, write: false });
    const page = await browser.newPage();
    await page.goto(
      `http://${await listen(
        t,
        createServer((_, response) => response.end("page")),
      )}`,
    );
    await page.addScriptTag({ content: outputFiles[0].text });
    const signIn = async (more) => page.evaluate((pair) => keeper.signIn(pair), await hub.login("alice", more));
    await signIn(rights);
    await page.evaluate("hub.connect()");
    const publish = (data) => hub.admin("POST", "/api/v1/publish", { topic: "news", type: "story", data });
    return { proxy, page, signIn, publish };
  }

  await Promise.all([
    t.test("useSubscription tries again after a sign-in that allows the topic", async (t) => {
      const { page, signIn, publish } = await open(t, { capabilities: ["send"] });
      await page.evaluate("render()");
      await page.getByText("refused").waitFor();
      await signIn();
      await page.getByText("listening").waitFor({ timeout: 10_000 });
      await publish(1);
      await eventually("the story comes", () => page.evaluate("seen.includes('news')"));
    }),

    t.test("a dead link is found, and a slow download on the next is waited for", async (t) => {
      const { page, proxy } = await open(t, undefined, false);
      proxy.blackHole();
      const lost = `hub.send("@(alice)", "lost", null, { timeout: 9000 }).catch((error) => error.code)`;
      assert.equal(await page.evaluate(lost), "connection_lost");
      proxy.rates[1] = SLOW;
      await page.evaluate((data) => hub.send("@(alice)", "large", data), LARGE);
      await page.evaluate("hub.discover()");
      assert.deepEqual(await page.evaluate("seen"), ["disconnected", "message"]);
    }),

    t.test("a slow upload is not taken for a dead link", async (t) => {
      const { page, proxy } = await open(t);
      proxy.rates[0] = SLOW;
      await page.evaluate(
        (data) => Promise.all([hub.tell("@(alice)", "large", data), hub.subscribe("a", () => {})]),
        LARGE,
      );
      await page.evaluate("hub.discover()");
      assert.deepEqual(await page.evaluate("seen"), ["message"]);
    }),
  ]);
});
