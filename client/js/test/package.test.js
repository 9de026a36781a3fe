import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { test } from "node:test";
import { promisify } from "node:util";
import { gzipSync } from "node:zlib";
import { build } from "esbuild";
import { path, scratch, startHub } from "./support/rig.js";

test("the packed package installs in an empty project, runs in Node, has types, and bundles to 12 kB", async (t) => {
  const project = scratch(t);
  const run = async (...command) =>
    (await promisify(execFile)(command[0], command.slice(1), { cwd: project, timeout: 120_000 })).stdout;
  // dist is built already, and other tests are reading it.
  const packed = (await run("npm", "pack", "--ignore-scripts", "--silent", path("."))).trim();
  writeFileSync(`${project}/package.json`, '{"type":"module"}');
  await run("npm", "install", "--prefer-offline", "--no-audit", `./${packed}`);

  // The manual's first example, as it is written there.
  const hub = await startHub(t);
  const [, example] = /```js\n(.*?)```/s.exec(readFileSync(path("../../docs/js-client.md"), "utf8"));
  assert.ok(example.trim().split("\n").length <= 15);
  writeFileSync(`${project}/pair.json`, JSON.stringify(await hub.login("alice")));
  writeFileSync(`${project}/main.js`, example.replaceAll("127.0.0.1:8787", hub.address));
  assert.equal(await run("node", "main.js"), "@(alice) hello\n");

  writeFileSync(
    `${project}/typed.ts`,
    `import { browserStorage, Connection, Keeper, tokenService } from "@signalhub/client";
    const hub = new Connection({ url: "", tokens: new Keeper({ source: tokenService(), storage: browserStorage() }) });
    export const reached: Promise<number> = hub.publish("topic", "type");
    // @ts-expect-error
    hub.on("no such event", () => {});`,
  );
  await run(path("node_modules/.bin/tsc"), "--noEmit", "--strict", "--module", "nodenext", "typed.ts");

  const stdin = { contents: 'export * from "@signalhub/client"', resolveDir: project };
  const { outputFiles } = await build({ stdin, bundle: true, minify: true, format: "esm", write: false });
  const size = gzipSync(outputFiles[0].contents).length;
  t.diagnostic(`the browser bundle is ${size} bytes gzipped`);
  assert.ok(size <= 12_000);
  assert.equal(
    typeof (await import(`data:text/javascript,${encodeURIComponent(outputFiles[0].text)}`)).Keeper,
    "function",
  );
});
