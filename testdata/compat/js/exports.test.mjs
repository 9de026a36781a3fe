import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { findBreaks } from "./declarations.mjs";
import { current, load, manifest, packageDir, released } from "./versions.mjs";

const { name, exports } = manifest(released);

for (const entry of Object.keys(exports)) {
  const specifier = name + entry.slice(1);

  test(`${specifier} exports what the release did`, async () => {
    const [before, after] = await Promise.all([released, current].map((tree) => load(tree, specifier)));
    assert.notDeepEqual(Object.keys(before), []);
    const gone = Object.keys(before).filter((key) => typeof before[key] !== typeof after[key]);
    assert.ok(!gone.length, `gone since the release: ${gone.join(", ")}`);
  });

  test(`${specifier} has the types that the release had`, () => {
    const files = [released, current].map((tree) => join(packageDir(tree), manifest(tree).exports[entry].types));
    const [breaks] = findBreaks([files]);
    assert.ok(!breaks.length, `incompatible with the release:\n${breaks.join("\n")}`);
  });
}
