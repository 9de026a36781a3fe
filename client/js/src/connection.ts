import { callSafely } from "./emitter.js";
import { AUTHENTICATION_REQUIRED, authenticationRequired, HubError } from "./errors.js";
import type { Link } from "./link.js";
import {
  type Actor,
  type Answer,
  followLogin,
  type Message,
  type Outgoing,
  type Query,
  type Registration,
  refusalIn,
  type SendOptions,
} from "./messages.js";
import { Reconnector } from "./reconnector.js";
import { randomId, SECOND, within } from "./time.js";

type Handler = (message: Message) => unknown;

/**
 * One actor's connection to a hub. It swaps tokens on the open socket, reconnects and restores.
 * A request resolves if the hub accepted it; otherwise the HubError's `outcome` says whether it may have.
 */
export class Connection extends Reconnector {
  #queue = new Set<() => void>();
  #subscriptions = new Map<string, Set<Handler>>();
  #registrations = new Map<string, Registration>();
  #registrant?: string;
  #replies = new Map<string | null, Handler>();

  /** Starts connecting, and keeps at it until `close`. Rejects if it has not got through within the timeout. */
  connect(): Promise<void> {
    this.start();
    return this.#whenConnected(
      {},
      () => {},
      () => true,
    );
  }

  /** Resolves when the hub has handed the message to the recipient's outbox. */
  async send(to: string, type: string, data?: unknown, options?: SendOptions): Promise<void> {
    await this.#ask({ ...options, type: "hub:send", payload: { to, type, data } });
  }

  /** `send` without waiting for the hub. A refusal arrives as an `error` event. */
  tell(to: string, type: string, data?: unknown, options: SendOptions = {}): Promise<void> {
    return this.#whenConnected(options, (link) =>
      link.tell({ ...options, type: "hub:send", payload: { to, type, data } }),
    );
  }

  /** Sends a message, and resolves with the one whose `correlationId` is its id. */
  async request(to: string, type: string, data?: unknown, options: SendOptions = {}): Promise<Message> {
    const id = randomId();
    const reply = new Promise<Message>((resolve) => this.#replies.set(id, resolve));
    try {
      await this.#ask({ ...options, id, type: "hub:send", payload: { to, type, data } });
      return await within(this.#timeout(options), reply, () => new HubError("timeout", "No reply came", "unknown"));
    } finally {
      this.#replies.delete(id);
    }
  }

  /** Answers a `request`, as the address that it was sent to. */
  reply(request: Message, type: string, data?: unknown): Promise<void> {
    return this.send(request.from, type, data, { from: request.to, correlationId: request.id });
  }

  /** Resolves with the number of subscriptions that the message reached. */
  async publish(topic: string, type: string, data?: unknown, options?: SendOptions): Promise<number> {
    return (await this.#ask({ ...options, type: "hub:publish", payload: { topic, type, data } })).subscriberCount;
  }

  /** Sends to every other actor, and resolves with how many it reached. */
  async broadcast(type: string, data?: unknown, options?: SendOptions): Promise<number> {
    const payload = { type, data, excludeSelf: true };
    return (await this.#ask({ ...options, type: "hub:broadcast", payload })).deliveredCount;
  }

  /** Resolves with a page of registered actors, sorted by address. */
  discover(query: Query = {}): Promise<{ actors: Actor[]; hasMore: boolean }> {
    return this.#ask({ type: "hub:discover", payload: query });
  }

  /** Lists an address and has its messages come here, on this socket and every later one. Resolves with the address. */
  async register(registration: Registration = {}): Promise<string> {
    const { actorAddress } = await this.#ask({ type: "hub:register", payload: registration });
    this.#registrations.set(actorAddress, { ...registration, actorAddress });
    return actorAddress;
  }

  async unregister(actorAddress: string): Promise<void> {
    if (this.#registrations.delete(actorAddress)) await this.#establish("hub:unregister", { actorAddress });
  }

  /**
   * Calls `handler` for each publication on `topic`, on this socket and every later one. Without a connection it
   * resolves at once and takes effect with the next, where a refusal is a `lost` event.
   */
  async subscribe(topic: string, handler: Handler): Promise<void> {
    const handlers = this.#subscriptions.get(topic) ?? new Set();
    this.#subscriptions.set(topic, handlers.add(handler));
    try {
      await this.#establish("hub:subscribe", { topic });
    } catch (error) {
      if (handlers.delete(handler) && !handlers.size) this.#subscriptions.delete(topic);
      throw error;
    }
  }

  /** Removes one handler, or all. The subscription ends with the last. */
  async unsubscribe(topic: string, handler?: Handler): Promise<void> {
    const handlers = this.#subscriptions.get(topic);
    if (handler) handlers?.delete(handler);
    if (!handlers || (handler && handlers.size)) return;
    this.#subscriptions.delete(topic);
    await this.#establish("hub:unsubscribe", { topic });
  }

  #timeout(options: SendOptions): number {
    return options.timeout ?? this.options.timeout ?? 10 * SECOND;
  }

  #ask(message: Outgoing): Promise<Answer> {
    return this.#whenConnected(message, (link) => link.ask({ ...message, timeout: this.#timeout(message) }));
  }

  /** Runs `use` now, or queues it, so that calls reach the hub in the order they were made. */
  #whenConnected<T>(
    options: SendOptions,
    use: (link: Link) => T | Promise<T>,
    isWanted = followLogin(this.options.tokens),
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      let timer: ReturnType<typeof setTimeout> | undefined;
      const attempt = (timedOut = false) => {
        const link = this.status === "connected" && !this.link?.ending && this.link;
        if (!link && !timedOut && (this.status === "connecting" || this.status === "connected")) return false;
        clearTimeout(timer);
        this.#queue.delete(attempt);
        if (link && isWanted()) resolve((async () => use(link))());
        else if (link) reject(authenticationRequired("Another login has begun"));
        else reject(this.status === AUTHENTICATION_REQUIRED ? authenticationRequired() : new HubError("not_connected"));
        return true;
      };
      if (attempt()) return;
      if (this.#queue.size >= (this.options.maxQueue ?? 1000)) throw new HubError("queue_full");
      this.#queue.add(attempt);
      timer = setTimeout(attempt, Math.min(this.#timeout(options), 2 ** 31 - 1), true);
    });
  }

  protected statusChanged(): void {
    for (const attempt of this.#queue) attempt();
  }

  /** Tells the current socket, if any, of a change that the next one will get from `restore`. Only refusals reject. */
  async #establish(type: string, payload: unknown, link = this.link): Promise<void> {
    while (link && !link.ending) {
      try {
        await link.ask({ type, payload });
        return;
      } catch (error) {
        const { code, retryAfter, retryable, outcome } = error as HubError;
        if (code === "rate_limited") await new Promise((resolve) => setTimeout(resolve, retryAfter));
        else if (retryable || outcome === "unknown" || /^(not_connected|token_expired)$/.test(code)) link.drop(error);
        else throw error;
      }
    }
  }

  protected async restore(link: Link): Promise<void> {
    if (link.address !== this.#registrant) {
      for (const address of [...this.#registrations.keys()]) this.#lose(address, this.#registrations);
    }
    this.#registrant = link.address;
    const again = (type: string, name: string, payload: unknown, held: Map<string, unknown>) =>
      this.#establish(type, payload, link).catch(() => this.#lose(name, held));
    await Promise.all([
      ...Array.from(this.#registrations, ([address, r]) => again("hub:register", address, r, this.#registrations)),
      ...Array.from(this.#subscriptions.keys(), (topic) =>
        again("hub:subscribe", topic, { topic }, this.#subscriptions),
      ),
    ]);
  }

  #lose(name: string, held: Map<string, unknown>): void {
    if (held.delete(name)) this.emit("lost", name);
  }

  protected receive(message: Message<Answer>): void {
    const { type, payload, metadata } = message;
    const reply = this.#replies.get(message.correlationId);
    const refusal = refusalIn(message);
    if (refusal) this.emit("error", refusal);
    else if (type === "hub:gap") this.emit("gap", undefined);
    else if (type === "hub:unsubscribed" && payload.reason) this.#lose(payload.topic, this.#subscriptions);
    else if (type === "hub:unregistered" && payload.reason) this.#lose(payload.actorAddress, this.#registrations);
    else if (type.startsWith("hub:")) return;
    else if (reply) reply(message);
    else if (!metadata.topic) this.emit("message", message);
    else for (const handler of [...(this.#subscriptions.get(metadata.topic) ?? [])]) callSafely(handler, message);
  }
}
