// Does what docs/guide.md tells its reader to do, in a temporary folder and on free ports.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { eventually, freePort, path, scratch } from "./rig.js";

/**
 * @typedef {object} Block
 * @property {string} heading
 * @property {string} lead The paragraph before the block.
 * @property {string} language
 * @property {string} code
 */

/**
 * @param {string} markdown
 * @returns {Block[]}
 */
export function codeBlocks(markdown) {
  const blocks = [];
  let heading = "";
  let end = 0;
  for (const match of markdown.matchAll(/^```(\w+)\n(.*?)^```$/gms)) {
    const prose = markdown.slice(end, match.index).trim();
    heading = [...prose.matchAll(/^#+ (.*)$/gm)].at(-1)?.[1] ?? heading;
    blocks.push({ heading, lead: prose.split("\n\n").at(-1), language: match[1], code: match[2] });
    end = match.index + match[0].length;
  }
  return blocks;
}

/** Whether `output` has the lines that the guide shows, in which "…" stands for any text. */
function shows(output, expected) {
  const escaped = expected.trim().replace(/[.*+?^${}()|[\]\\]/g, "\\$&");
  return new RegExp(escaped.replaceAll("…", ".*")).test(output);
}

function shell(t, script, cwd, env) {
  const child = spawn("sh", ["-ec", script], { cwd, env });
  const program = { output: "", ended: false };
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (data) => (program.output += data));
  const closed = once(child, "close").then(([code]) => Object.assign(program, { ended: true, code }));
  program.stop = () => child.kill("SIGKILL") && closed;
  t.after(program.stop);
  return program;
}

export async function openGuide(t) {
  const ports = { 8787: await freePort(), 8788: await freePort(), 8080: await freePort() };
  const text = readFileSync(path("../../docs/guide.md"), "utf8");
  const blocks = codeBlocks(text.replace(/\b(8787|8788|8080)\b/g, (port) => ports[port]));
  const root = scratch(t);
  const [clone, project] = [`${root}/clone`, `${root}/team-chat`];
  const env = {
    ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(SIGNALHUB_|JWT_|NODE_TEST)/.test(name))),
    SIGNALHUB_LISTEN: `127.0.0.1:${ports[8787]}`,
    SIGNALHUB_ADMIN_LISTEN: `127.0.0.1:${ports[8788]}`,
    npm_config_offline: "true",
    npm_config_audit: "false",
  };

  async function run(script, cwd = project, more = {}) {
    const program = shell(t, script, cwd, { ...env, ...more });
    await eventually(`this ends: ${script}`, () => program.ended, 120_000);
    assert.equal(program.code, 0, `${script}\n${program.output}`);
    return program.output;
  }

  /** @param {Block} block */
  async function carryOut({ lead, code }, expected) {
    if (code.startsWith("make build js\n")) {
      // `make test` has built both, and building again would change files that other tests are reading.
      mkdirSync(clone);
      for (const name of ["bin", "client"]) symlinkSync(path(`../../${name}`), `${clone}/${name}`);
      return void (await run(code.replace("make build js\n", ""), clone, { npm_config_ignore_scripts: "true" }));
    }
    if (code.startsWith("npm install")) {
      // The repository's own copies stand in for the registry.
      const copies = ["ws", "esbuild"].map((name) => `"${path(`node_modules/${name}`)}"`);
      return void (await run(`npm install ${copies.join(" ")}\n${code}`, project, {
        npm_config_ignore_scripts: "true",
      }));
    }
    if (!lead.includes("leave it running")) {
      const output = await run(code);
      return assert.ok(shows(output, expected ?? ""), `${code}printed\n${output}\nand not\n${expected}`);
    }
    const program = shell(t, `exec ${code}`, project, env);
    // The guide shows no output for the hub and the tail, as theirs differs from run to run.
    const isUp = () => (expected ? shows(program.output, expected) : /"start"|"tailing"/.test(program.output));
    await eventually(`this starts: ${code}`, () => isUp() || program.ended);
    assert.ok(!program.ended, `${code}${program.output}`);
    return program;
  }

  const pending = new Set(blocks);
  return {
    pageUrl: `http://127.0.0.1:${ports[8080]}`,
    project,
    run,
    /** The blocks that no test has used. */
    pending,
    /**
     * Saves the files and runs the commands under a heading, up to the first block that is neither, or that `until` picks.
     * It resolves with the last program that it has left running.
     */
    async follow(heading, { until = () => false } = {}) {
      const section = [...pending].filter((block) => block.heading === heading);
      assert.ok(section.length, `the guide has no code under "${heading}"`);
      let running;
      for (const [i, block] of section.entries()) {
        if (!pending.has(block)) continue;
        const file = /Save this as `(.+?)`/.exec(block.lead)?.[1];
        if (until(block) || (!file && block.language !== "sh")) break;
        pending.delete(block);
        const output = section[i + 1]?.language === "text" ? section[i + 1] : undefined;
        pending.delete(output);
        if (file) writeFileSync(`${project}/${file}`, block.code);
        else running = (await carryOut(block, output?.code)) ?? running;
      }
      return running;
    },
    /** The next block, for what the reader does by other means than a file or a command. */
    take() {
      const [block] = pending;
      pending.delete(block);
      return block.code.trim();
    },
  };
}
