import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { WebSocket } from "ws";
import { launch, needsChromium } from "./support/chromium.js";
import { ADMIN_KEY, startHub } from "./support/rig.js";

async function connect(t, hub, { accessToken }, headers) {
  const socket = new WebSocket(hub.socketUrl, { headers });
  t.after(() => socket.terminate());
  socket.ask = (type, rest) => {
    socket.send(JSON.stringify({ id: "1", type, ...rest }));
    return once(socket, "message");
  };
  await once(socket, "open");
  await socket.ask("hub:connect", { metadata: { protocolVersion: "0.1.0", authToken: accessToken } });
  return socket;
}

test("the console works by keyboard, and shows markup as text", needsChromium, async (t) => {
  const hub = await startHub(t);
  const markup = (where) => `<img src=x onerror=alert('${where}')>`;
  const login = await hub.login(markup("actor"), { device: { userAgent: markup("device") } });
  const mallory = await connect(t, hub, login, { "User-Agent": markup("agent") });
  await mallory.ask("hub:subscribe", { payload: { topic: markup("topic") } });
  const crowd = await hub.login("crowd");
  for (let i = 0; i < 60; i++) await connect(t, hub, crowd);

  const browser = await launch();
  t.after(() => browser.close());
  const page = await browser.newPage({ colorScheme: "light" });
  const trouble = [];
  page.on("pageerror", (error) => trouble.push(error.message));
  page.on("console", (message) => /Content Security|Trusted/.test(message.text()) && trouble.push(message.text()));
  page.on("request", (request) => request.url().startsWith(hub.adminUrl) || trouble.push(request.url()));
  page.on("dialog", (dialog) => (dialog.type() === "confirm" ? dialog.accept() : trouble.push(dialog.message())));
  const sees = (text, where = "body") => page.locator(where).getByText(text).first().waitFor();
  const tabTo = async (name, key = "Tab") => {
    const focused = "document.activeElement.ariaLabel ?? document.activeElement.textContent";
    for (let presses = 0; (await page.evaluate(focused)) !== name; presses++) {
      assert.ok(presses < 70, `${name} cannot be reached by keyboard`);
      await page.keyboard.press(key);
    }
  };

  const response = await page.goto(hub.adminUrl);
  assert.match(response.headers()["content-security-policy"], /^default-src 'none'; script-src 'self';/);
  assert.equal((await fetch(`${hub.adminUrl}/api/v1/console`)).status, 401);
  await page.keyboard.type("a wrong key\n");
  await sees("The admin key was refused.");
  await page.keyboard.type(`${ADMIN_KEY}\n`);
  await sees("61 found, page 1");
  assert.equal(await page.locator("#connections tr").count(), 50);
  for (const where of ["actor", "topic", "agent"]) await sees(markup(where), "#connections");

  await tabTo("Next");
  await page.keyboard.press("Enter");
  await sees("page 2");
  assert.equal(await page.locator("#connections tr").count(), 11);
  await tabTo("Search connections", "Shift+Tab");
  await page.keyboard.type("<IMG");
  await sees("1 found, page 1");
  const countdown = page.locator("#connections td").nth(2);
  const first = await countdown.textContent();
  assert.match(first, /^1[45]:\d\d$/);
  await tabTo(markup("actor")); // the link to its page
  await page.keyboard.press("Tab"); // its user; the focus must outlast the updates that follow
  await countdown.filter({ hasNotText: first }).waitFor();

  const metadata = { authToken: login.accessToken, nonce: "n" };
  for (let i = 0; i < 2; i++) await mallory.ask("hub:refresh_token", { metadata });
  await sees(/^open 0[45]:\d\d$/, "#connections");
  await sees("security: token_refresh", "#events");
  await sees(markup("actor"), "#events");
  await sees("OVER the alert threshold of 10%", "#plots");
  assert.equal(await page.locator("#plots .threshold").count(), 3);

  await page.keyboard.press("Enter");
  await sees(markup("device"), "#logins");
  await tabTo("Revoke");
  const closed = once(mallory, "close");
  await page.keyboard.press("Enter");
  assert.equal((await closed)[0], 4003);
  await sees("ended: admin", "#logins");

  const background = () => page.evaluate("getComputedStyle(document.body).backgroundColor");
  const light = await background();
  await page.emulateMedia({ colorScheme: "dark" });
  assert.notEqual(await background(), light);
  assert.deepEqual([await page.locator("img").count(), trouble], [0, []]);
  await assert.rejects(page.evaluate("document.body.innerHTML = '<b>'"), /TrustedHTML/);

  await hub.stop("SIGKILL");
  await sees("The hub does not answer");
});
