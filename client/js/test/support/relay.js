// A WebSocket relay that sees each frame, for faults that a TCP proxy cannot aim.
import { createServer } from "node:http";
import { WebSocket, WebSocketServer } from "ws";
import { listen, signedIn } from "./rig.js";

/** `passes(frame, isUp)` decides the fate of each frame, and new sockets go to `hub`. `say` and `forward` add frames to the latest. */
async function startRelay(t, hub) {
  const sockets = new Set();
  const relay = { hub, down: false, written: [], closes: [], passes: () => true };
  relay.cut = () => sockets.forEach((socket) => void socket.terminate());
  const server = createServer();
  const upgrader = new WebSocketServer({ noServer: true });
  server.on("upgrade", (request, stream, head) => {
    stream.on("error", () => {});
    if (relay.down) return stream.destroy();
    const far = new WebSocket(relay.hub.socketUrl).on("error", () => stream.destroy());
    sockets.add(far);
    const join = (near) => {
      sockets.add(near.on("error", () => {}).on("close", (code) => relay.closes.push(code)));
      relay.say = (type, payload) => near.send(JSON.stringify({ type, payload, metadata: {} }));
      relay.forward = (frame, isUp) => (isUp ? far : near).send(JSON.stringify(frame));
      for (const [from, to] of [
        [near, far],
        [far, near],
      ]) {
        // The hub must not take a cut for a goodbye.
        from.on("close", (code) => to.close(from === near && code !== 1000 ? 4900 : undefined));
        from.on("message", (data) => {
          if (from.readyState !== WebSocket.OPEN) return;
          const frame = JSON.parse(data);
          if (from === near) relay.written.push(frame);
          if (relay.passes(frame, from === near)) to.send(String(data));
        });
      }
    };
    far.on("open", () => upgrader.handleUpgrade(request, stream, head, join));
  });
  t.after(relay.cut);
  relay.url = `ws://${await listen(t, server)}`;
  return relay;
}

/** `signedIn`, with a `relay` in place of the proxy. */
export async function relayed(t, hub, name, options) {
  const relay = await startRelay(t, hub);
  return Object.assign(await signedIn(t, hub, name, { url: relay.url, ...options }), { relay });
}
