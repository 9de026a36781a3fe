import assert from "node:assert/strict";
import { after, before, describe, test } from "node:test";
import { serveApp } from "./support/app.js";
import { launch, needsChromium } from "./support/chromium.js";
import { eventually, startHub } from "./support/rig.js";

const COOKIE = { name: "__Secure-signalhub_refresh", domain: "127.0.0.1", path: "/api/v1/auth" };

describe("who is signed in, in Chromium", { ...needsChromium, concurrency: 2 }, () => {
  let browser;
  before(async () => {
    browser = await launch();
  });
  after(() => browser.close());

  async function visit(t, { cookie = true, shared }) {
    const hub = await startHub(t);
    const app = await serveApp(
      t,
      hub,
      `import { browserStorage, Keeper, tokenService } from "./dist/index.js";
      window.source = tokenService({ cookie: ${cookie} });
      window.stored = ${shared} ? browserStorage() : undefined;
      window.keeper = new Keeper({ source, storage: stored });
      window.who = (asking = keeper.getToken()) =>
        asking.then((token) => JSON.parse(atob(token.split(".")[1].replace(/-/g, "+").replace(/_/g, "/"))).sub, (e) => e.code);`,
    );
    const context = await browser.newContext();
    t.after(() => context.close());
    return {
      hub,
      app,
      context,
      async open() {
        const page = await context.newPage();
        await page.goto(app.url);
        return page;
      },
      /** As a backend does that passes the hub's Set-Cookie on. */
      async setCookie(name) {
        const { refreshToken: value } = await hub.login(name);
        await context.addCookies([{ ...COOKIE, value, secure: true, httpOnly: true, sameSite: "Strict" }]);
      },
      async isLive(name) {
        const ended = (await hub.admin("GET", `/api/v1/auth/sessions?sub=${name}`)).sessions[0].revokedAt;
        return !ended;
      },
    };
  }
  const RENEW = "who(keeper.forceRefresh())";
  const NOBODY = "authentication_required";

  for (const shared of [false, true]) {
    const scenario = (name, run) =>
      test(`${name}, ${shared ? "with" : "without"} shared storage`, async (t) => run(await visit(t, { shared })));

    scenario("Ann's page does not become Bob's by a renewal", async ({ open, setCookie }) => {
      await setCookie("ann");
      const ann = await open();
      assert.equal(await ann.evaluate("who()"), "ann");
      await setCookie("bob");
      assert.equal(await ann.evaluate(RENEW), NOBODY);
      assert.equal(await (await open()).evaluate("keeper.signIn().then(() => who())"), "bob");
    });

    scenario("a sign-out on Ann's page ends her login and not Bob's", async ({ open, setCookie, isLive }) => {
      await setCookie("ann");
      const ann = await open();
      await ann.evaluate("who()");
      await setCookie("bob");
      await ann.evaluate("keeper.signOut()");
      assert.deepEqual([await isLive("ann"), await isLive("bob")], [false, true]);
      assert.equal(await (await open()).evaluate("keeper.signIn().then(() => who())"), "bob");
    });

    scenario("a new page is the cookie's user's, and a pair moves there at once", async ({ hub, open, setCookie }) => {
      await setCookie("ann");
      const page = await open();
      await page.evaluate("who()");
      await setCookie("bob");
      await page.reload();
      assert.equal(await page.evaluate("who()"), "bob");
      await page.evaluate((pair) => keeper.signIn(pair), await hub.login("cy"));
      await page.reload();
      assert.equal(await page.evaluate("who()"), "cy");
    });

    scenario("a sign-out made offline holds after a reload", async ({ context, open, setCookie, isLive }) => {
      await setCookie("ann");
      const page = await open();
      await page.evaluate("who()");
      await context.setOffline(true);
      await assert.rejects(page.evaluate("keeper.signOut()"), /Failed to fetch/);
      await page.close();
      await context.setOffline(false);
      assert.equal(await (await open()).evaluate("who()"), NOBODY);
      await eventually("the cookie is gone", async () => !(await context.cookies()).length, 10_000);
      assert.equal(await isLive("ann"), false);
    });

    scenario("an unfinished sign-out spares the next user", async ({ context, open, setCookie, isLive }) => {
      await setCookie("ann");
      const page = await open();
      await page.evaluate("who()");
      await context.setOffline(true);
      await assert.rejects(page.evaluate("keeper.signOut()"));
      await page.close();
      await context.setOffline(false);
      await setCookie("bob");
      const bob = await open();
      assert.equal(await bob.evaluate("keeper.signIn().then(() => who())"), "bob");
      if (shared) await eventually("Ann's login ends", async () => !(await isLive("ann")), 10_000);
      assert.equal(await bob.evaluate(RENEW), "bob");
    });

    scenario("tabs start and renew together, and lose an answer", async ({ app, open, setCookie, isLive }) => {
      await setCookie("ann");
      const tabs = await Promise.all([open(), open(), open()]);
      for (const call of ["who()", RENEW, RENEW]) {
        assert.deepEqual(await Promise.all(tabs.map((tab) => tab.evaluate(call))), ["ann", "ann", "ann"]);
      }
      app.intercept = (response) => response.writeHead(502).end();
      await assert.rejects(tabs[0].evaluate("keeper.forceRefresh()"));
      app.intercept = () => false;
      assert.equal(await tabs[1].evaluate(RENEW), "ann");
      assert.equal(await isLive("ann"), true);
    });
  }

  test("a sign-out made offline before any token is finished when the network returns", async (t) => {
    const { context, open, setCookie, isLive } = await visit(t, { shared: false });
    await setCookie("ann");
    const page = await open();
    await context.setOffline(true);
    await assert.rejects(page.evaluate("keeper.signOut()"));
    await context.setOffline(false);
    await eventually("the login ends", async () => !(await isLive("ann")), 10_000);
    await page.evaluate("keeper.signOut()");
    await setCookie("bob");
    assert.equal(await (await open()).evaluate("who()"), "bob");
  });

  for (const [when, freeze] of [
    [
      "before it sends",
      "const { update } = stored; let n = 0; stored.update = (c) => ++n === 2 ? update(c).then(hold) : update(c)",
    ],
    ["before it reads the answer", "const { renew } = source; source.renew = (...a) => renew(...a).then(hold)"],
  ]) {
    test(`a tab that freezes under the lock ${when} holds nobody up, and does no harm when it wakes`, async (t) => {
      const { hub, context, open, isLive } = await visit(t, { cookie: false, shared: true });
      await context.clock.install();
      const [frozen, other] = [await open(), await open()];
      // It may wake before it hears what the others said meanwhile.
      await frozen.evaluate(`const { share } = stored;
        stored.share = (hear) => share((login) => window.wake || hear(login)); 0`);
      await frozen.evaluate((pair) => keeper.signIn(pair), await hub.login("ann"));
      await other.evaluate("who()");
      // A frozen tab's timers stand still too.
      await frozen.evaluate(`window.setTimeout = () => 0;
        const hold = (value) => window.wake ? value : new Promise((go) => { window.wake = () => go(value); });
        ${freeze}; window.renewal = ${RENEW}; 0`);
      await eventually("it freezes", () => frozen.evaluate("!!window.wake"));
      await other.evaluate(`window.renewal = ${RENEW}; 0`);
      await eventually("the other waits", () =>
        other.evaluate("navigator.locks.query().then((l) => l.pending.length)"),
      );
      await context.clock.fastForward(16_000);
      assert.deepEqual([await other.evaluate("renewal"), await other.evaluate(RENEW)], ["ann", "ann"]);
      assert.equal(await frozen.evaluate("wake(), renewal"), "ann");
      assert.equal(await frozen.evaluate("keeper.token"), await other.evaluate("keeper.token"));
      assert.deepEqual([await frozen.evaluate(RENEW), await isLive("ann")], ["ann", true]);
    });
  }

  test("a tab that freezes with the cookie's lock holds nobody up", async (t) => {
    const { context, open, setCookie, isLive } = await visit(t, { shared: false });
    await context.clock.install();
    await setCookie("ann");
    const [frozen, other] = [await open(), await open()];
    await frozen.evaluate(`window.setTimeout = () => 0; const send = fetch;
      window.fetch = (...a) => send(...a).then((r) => window.wake ? r : new Promise((go) => { window.wake = () => go(r); }));
      window.renewal = who(); 0`);
    await eventually("it freezes", () => frozen.evaluate("!!window.wake"));
    await other.evaluate("window.renewal = who(); 0");
    await eventually(
      "the other waits",
      () => other.evaluate("navigator.locks.query().then((l) => l.pending.length)"),
      10_000,
    );
    await context.clock.fastForward(6000);
    assert.deepEqual([await other.evaluate("renewal"), await frozen.evaluate("wake(), renewal")], ["ann", "ann"]);
    assert.deepEqual([await frozen.evaluate(RENEW), await isLive("ann")], ["ann", true]);
  });
});
