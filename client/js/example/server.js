// A stand-in for your own backend: it believes any name. Start a hub with `make run FLAGS="--history chat"` first.
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";

const { HUB_URL = "http://127.0.0.1:8787", ADMIN_URL = "http://127.0.0.1:8788", PORT = "8080" } = process.env;
const adminKey = async () =>
  process.env.SIGNALHUB_ADMIN_KEY ??
  (await readFile(new URL("../../../signalhub-data/admin.key", import.meta.url), "utf8")).trim();

/**
 * @param {import("node:http").IncomingMessage} request
 * @returns {Promise<Response>}
 */
async function answer(request) {
  const { pathname, searchParams } = new URL(request.url ?? "/", "http://localhost");
  if (pathname === "/login" && request.method === "POST") {
    // This is where a real backend checks a password or a passkey.
    const name = searchParams.get("name");
    return fetch(`${ADMIN_URL}/api/v1/auth/tokens`, {
      method: "POST",
      headers: { Authorization: `Bearer ${await adminKey()}` },
      body: JSON.stringify({
        sub: name,
        actorId: name,
        capabilities: ["subscribe:chat", "publish:chat", "history:chat"],
      }),
    });
  }
  if (/^\/api\/v1\/auth\/(refresh|logout)$/.test(pathname) && Number(request.headers["content-length"]) < 1024) {
    // Passing these on spares the hub an --allowed-origins.
    const headers = { "Idempotency-Key": String(request.headers["idempotency-key"] ?? "") };
    return fetch(HUB_URL + pathname, { method: "POST", headers, body: await text(request) });
  }
  if (pathname === "/hub-url") return Response.json(`${HUB_URL.replace(/^http/, "ws")}/ws`);
  const file = { "/": "index.html", "/chat.js": "chat.js" }[pathname] ?? `..${/^\/dist\/[\w-]+\.js$/.exec(pathname)}`;
  const headers = { "Content-Type": file.endsWith(".js") ? "text/javascript" : "text/html; charset=utf-8" };
  return readFile(new URL(file, import.meta.url), "utf8").then(
    (content) => new Response(content, { headers }),
    () => new Response("Not found", { status: 404 }),
  );
}

createServer(async (request, response) => {
  const result = await answer(request).catch(() => Response.json({ message: "Is the hub running?" }, { status: 502 }));
  response.writeHead(result.status, { "Content-Type": result.headers.get("Content-Type") ?? "text/plain" });
  response.end(await result.text());
}).listen(Number(PORT), "127.0.0.1", () => console.log(`Open http://127.0.0.1:${PORT} in a few tabs`));
