import { Socket } from "#socket";
import { codeOf, HubError } from "./errors.js";
import { type Answer, type Message, type Outgoing, refusalIn } from "./messages.js";
import { countdown, Nap, randomId, SECOND, WAKE_INTERVAL, within } from "./time.js";

export const ANSWER_TIMEOUT = 5 * SECOND;
/** Bytes that may wait in the socket. */
const MAX_UNSENT = 16 << 20;

/** The reasons behind the close codes that ask for more than a reconnect. */
const CLOSE_REASONS = ["protocol_error", "token_expired", "unauthorized", "revoked", "duplicate_connection"];

/** One socket, from its opening to its end. */
export class Link {
  /** Why it ended: `code` is the hub's reason, if it gave one. */
  ending?: unknown;
  readonly ended: Promise<unknown>;
  readonly opened: Promise<unknown>;
  /** Cut short when the link ends. */
  readonly nap = new Nap();
  maxMessageSize = Number.POSITIVE_INFINITY;
  /** The actor's, once the hub has accepted it. */
  address?: string;

  #socket: WebSocket & { terminate?(): void };
  #end!: (cause: unknown) => void;
  #answers = new Map<string | null, (answer?: Message<Answer>) => void>();
  #heard = 0;
  #quiet = countdown(0);

  constructor(url: string, receive: (message: Message<Answer>) => void) {
    const socket = new Socket(url);
    this.#socket = socket;
    this.ended = new Promise((resolve) => {
      this.#end = resolve;
    });
    this.opened = Promise.race([new Promise((resolve) => socket.addEventListener("open", resolve)), this.ended]);
    socket.onerror = () => {}; // a close follows
    socket.onclose = ({ code }) =>
      this.drop(new HubError(CLOSE_REASONS[code - 4000] ?? "connection_lost", `Closed with ${code}`));
    socket.onmessage = ({ data }) => {
      if (this.ending) return;
      this.#heard++;
      this.#quiet = countdown(0);
      let message: Message<Answer>;
      try {
        message = JSON.parse(data);
        if (message.type === "hub:connected") this.address = message.to;
        // Another actor must not be able to answer for the hub.
        const waiting = message.type.startsWith("hub:") && this.#answers.get(message.correlationId);
        if (waiting) return waiting(message);
      } catch (error) {
        return this.drop(error);
      }
      // This says the same as the close code, which a reset can swallow.
      if (message.type === "hub:disconnect") this.drop(new HubError(message.payload.reason ?? "connection_lost"));
      else receive(message);
    };
  }

  /** Gives the socket up at once: a half-open one may never report its close. */
  drop(cause: unknown): void {
    if (this.ending) return;
    this.ending = cause;
    this.#socket.close();
    if (codeOf(cause) === "timeout") this.#socket.terminate?.();
    for (const waiting of this.#answers.values()) waiting();
    this.#end(cause);
    this.nap.wake();
  }

  /** Throws if the message was not sent. */
  tell({ timeout, ...message }: Outgoing & { pattern?: string }): void {
    const text = JSON.stringify({ id: randomId(), ...message, timestamp: Date.now() });
    if (this.ending || this.#socket.readyState !== Socket.OPEN) throw new HubError("not_connected");
    if (this.#socket.bufferedAmount > MAX_UNSENT) throw new HubError("queue_full");
    // The hub lets a refresh be as large as a connect.
    const limit = message.type === "hub:refresh_token" ? Number.POSITIVE_INFINITY : this.maxMessageSize;
    if (text.length * 3 > limit && new Blob([text]).size > limit) throw new HubError("message_too_large");
    this.#socket.send(text);
  }

  /** Resolves with the payload of the hub's answer. */
  async ask(message: Outgoing): Promise<Answer> {
    const { id = randomId(), timeout = ANSWER_TIMEOUT } = message;
    this.tell({ ...message, id, pattern: "ask" });
    const answer = await within(
      timeout,
      new Promise<Message<Answer> | undefined>((resolve) => this.#answers.set(id, resolve)),
      () => new HubError("timeout", "The hub has not answered", "unknown"),
    ).finally(() => this.#answers.delete(id));
    if (!answer) throw new HubError("connection_lost", "The connection ended before the answer", "unknown");
    const refusal = refusalIn(answer);
    if (refusal) throw refusal;
    return answer.payload;
  }

  /** Sends heartbeats on a quiet socket, and drops one that does not answer. */
  async watch(interval: number): Promise<void> {
    while (!this.ending) {
      const due = interval + this.#quiet();
      if (due > 0) {
        await this.nap.take(Math.min(due, WAKE_INTERVAL));
        continue;
      }
      const heard = this.#heard;
      await this.ask({ type: "hub:heartbeat", timeout: Math.min(interval, 2 * ANSWER_TIMEOUT) }).catch(() => {});
      if (this.#heard === heard) this.drop(new HubError("timeout", "The hub has stopped answering"));
    }
  }
}
