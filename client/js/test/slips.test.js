// Slips of an application, and changes of user at awkward moments.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Connection, callback, Keeper, oauth2, tokenService } from "../dist/index.js";
import { freePort } from "./support/rig.js";

const closing = (t, thing) => {
  t.after(() => thing.close());
  return thing;
};

async function unreachable(t, tokens) {
  const connection = closing(t, new Connection({ url: `ws://127.0.0.1:${await freePort()}`, tokens }));
  connection.connect().catch(() => {});
  return connection;
}

for (const [name, source, first] of [
  ["a callback's login has no name", callback(() => "ann")],
  ["the first token has yet to come", { renew: () => new Promise(() => {}) }, { refreshToken: "ann" }],
]) {
  test(`a queued call does not pass to the next user when ${name}`, async (t) => {
    const keeper = closing(t, new Keeper({ source }));
    await (first ? keeper.signIn(first) : keeper.getToken());
    const sent = (await unreachable(t, keeper)).send("@(x)", "note", 1, { timeout: 5000 });
    const refused = assert.rejects(sent, { code: "authentication_required" });
    await keeper.signIn({ accessToken: "bob" });
    await refused;
  });
}

test("signIn without a token is refused, and ends no login", async (t) => {
  const keeper = closing(t, new Keeper({ source: tokenService() }));
  await keeper.signIn({ accessToken: "a", refreshToken: "r", expiresIn: 3600 });
  for (const slip of [{ error: "unauthorized" }, "a token", Promise.resolve({})]) {
    await assert.rejects(keeper.signIn(slip), /no token/);
  }
  assert.equal(keeper.token, "a");
});

test("once leaves a listener that on has added", async (t) => {
  const keeper = closing(t, new Keeper({ source: callback(() => "token") }));
  const listener = t.mock.fn();
  keeper.on("change", listener);
  keeper.once("change", listener);
  for (const accessToken of ["a", "b", "c"]) await keeper.signIn({ accessToken });
  assert.ok(listener.mock.callCount() >= 3);
});

test("errors name what a source threw, but no refresh token", async (t) => {
  const connection = await unreachable(t, { getToken: () => Promise.reject({ error: "login_required" }) });
  await assert.rejects(connection.connect({ timeout: 100 }), /login_required/);
  await assert.rejects(connection.subscribe("news"), /needs a handler/);

  t.mock.method(globalThis, "fetch", async () =>
    Response.json({ error: "invalid_grant", error_description: "Unknown: the-secret" }, { status: 400 }),
  );
  const renewal = oauth2({ tokenUrl: "http://127.0.0.1", clientId: "app" }).renew({ refreshToken: "the-secret" });
  await assert.rejects(renewal, /Unknown: …$/);
});
