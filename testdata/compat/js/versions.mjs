import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";

/** The two source trees. `make compat` builds the npm package in each. */
export const released = process.env.COMPAT_RELEASE;
export const current = fileURLToPath(new URL("../../..", import.meta.url));

/** @param {string} tree */
export const packageDir = (tree) => join(tree, "client/js");

/** @param {string} tree */
export const manifest = (tree) => JSON.parse(readFileSync(join(packageDir(tree), "package.json"), "utf8"));

/**
 * Imports the tree's package, through its `exports`, or one that it has installed.
 * @param {string} tree
 * @param {string} name
 */
export const load = (tree, name) =>
  import(pathToFileURL(createRequire(join(packageDir(tree), "package.json")).resolve(name)).href);
