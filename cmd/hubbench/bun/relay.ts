// The least that speaks Signal Hub's envelope on Bun's own pub/sub: bun relay.ts ADDRESS SECRET.
// It reads a public key and a certificate, as PEM text, from the same variables as the hub.
import { verifier } from "./tokens";

interface Session {
  /** Empty until hub:connect. */
  address: string;
}

interface Incoming {
  id: string;
  type: string;
  timestamp: number;
  payload: { topic: string; to: string; type: string; data: unknown };
  metadata: { authToken: string };
}

const HUB = "@(cloudflare/signal-hub)";
const [address = "", secret = ""] = process.argv.slice(2);
const { SIGNALHUB_JWT_PUBLIC_KEY: publicKey, SIGNALHUB_TLS_CERT: cert, SIGNALHUB_TLS_KEY: key } = process.env;
const verify = verifier(secret, publicKey);
let answers = 0;

function answer(socket: Bun.Socket<Session>, request: Incoming, type: string, payload: string) {
  socket.send(
    `{"id":"${++answers}","type":"${type}","from":"${HUB}","pattern":"tell","correlationId":${JSON.stringify(request.id)},"timestamp":${Date.now()},"ttl":null,"payload":${payload},"metadata":{},"signature":null,"to":${socket.data.address}}`,
  );
}

/** All but `topic` and `request` are JSON text. */
function deliver(topic: string, request: Incoming, from: string, stamps: string, to: string): number {
  const { id, payload, timestamp } = request;
  return server.publish(
    topic,
    `{"id":${JSON.stringify(id)},"type":${JSON.stringify(payload.type)},"from":${from},"pattern":"tell","correlationId":null,"timestamp":${+timestamp},"ttl":null,"payload":${JSON.stringify(payload.data)},"metadata":{"via":"${HUB}",${stamps}},"signature":null,"to":${to}}`,
  );
}

function authenticate(socket: Bun.Socket<Session>, request: Incoming, answerType: string) {
  const claims = verify(request.metadata.authToken);
  const address = JSON.stringify(`@(${claims.actorId})`);
  socket.data.address ||= address;
  if (socket.data.address !== address) throw new Error("another actor");
  answer(socket, request, answerType, `{"tokenExpiresAt":${claims.exp * 1000}}`);
}

function handle(socket: Bun.Socket<Session>, request: Incoming) {
  if (request.type === "hub:connect") return authenticate(socket, request, "hub:connected");
  const from = socket.data.address;
  if (!from) throw new Error("not connected");
  const { payload } = request;
  switch (request.type) {
    case "hub:send": {
      // A recipient has subscribed to its own name. Unlike a send, a publish shares system calls with others.
      const stamps = `"forwarded":true,"originalMessageId":${JSON.stringify(request.id)}`;
      return deliver(payload.to.slice(2, -1), request, from, stamps, JSON.stringify(payload.to));
    }
    case "hub:publish": {
      // All subscribers share one frame, so it cannot name each.
      const topic = JSON.stringify(payload.topic);
      deliver(payload.topic, request, from, `"publication":true,"topic":${topic}`, '"@(subscriber)"');
      return answer(socket, request, "hub:published", `{"topic":${topic}}`);
    }
    case "hub:subscribe":
      socket.subscribe(payload.topic);
      return answer(socket, request, "hub:subscribed", `{"topic":${JSON.stringify(payload.topic)}}`);
    case "hub:refresh_token":
      return authenticate(socket, request, "hub:token_refreshed");
    default:
      throw new Error("unknown type");
  }
}

const { hostname, port } = new URL(`http://${address}`);
const server = Bun.serve<Session>({
  hostname,
  port: Number(port),
  tls: cert && key ? { cert, key } : undefined,
  fetch: (request, server) =>
    server.upgrade(request, { data: { address: "" } }) ? undefined : new Response(null, { status: 426 }),
  websocket: {
    maxPayloadLength: 1 << 20,
    message(socket, message) {
      try {
        handle(socket, JSON.parse(message));
      } catch (error) {
        socket.close(1008, String(error).slice(0, 100));
      }
    },
  },
});

// Signal Hub gives memory back when it goes quiet, so the peers are asked to as well.
process.on("SIGUSR1", () => Bun.gc(true));
