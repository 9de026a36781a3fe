import { encode } from "./data.js";
import { type Abortable, callSafely, onAbort } from "./emitter.js";
import type { HubError } from "./errors.js";
import type { Link } from "./link.js";
import {
  type Actor,
  type Answer,
  type CallOptions,
  type Message,
  type MessageOf,
  type Query,
  type Registration,
  refusalIn,
  type SendOptions,
  type Untyped,
} from "./messages.js";
import { Reconnector } from "./reconnector.js";
import { MINUTE } from "./time.js";

/** A change of subscriptions may wait behind a slow transfer. It is the probe that finds a dead link. */
const CHANGE_TIMEOUT = 5 * MINUTE;

type Handler<Payload = unknown> = (message: Message<Payload>) => unknown;
type TypeIn<Events> = keyof Events & string;

/**
 * One actor's connection to a hub. It swaps tokens on the open socket, reconnects and restores.
 * A request resolves if the hub accepted it; otherwise the HubError's `outcome` says whether it may have.
 * `Events` gives the payload of each type of message. Nothing checks that at run time.
 */
export class Connection<Events = Untyped> extends Reconnector<MessageOf<Events>> {
  /** For each topic, its handlers and the functions that stop watching their signals. */
  #subscriptions = new Map<string, Map<Handler<never>, () => void>>();
  #registrations = new Map<string, Registration>();
  #registrant?: string;

  /** Starts connecting, and keeps at it until `close`. Rejects if it has not got through within the timeout. */
  connect(options: CallOptions = {}): Promise<void> {
    if (!options.signal?.aborted) this.start();
    return this.calls.make(options, "link");
  }

  /** Resolves when the hub has handed the message to the recipient's outbox. */
  async send<Type extends TypeIn<Events>>(
    to: string,
    type: Type,
    data?: Events[Type],
    options?: SendOptions,
  ): Promise<void> {
    await this.calls.make({ ...options, type: "hub:send", payload: { to, type, data } });
  }

  /** `send` without waiting for the hub. A refusal arrives as an `error` event. */
  tell<Type extends TypeIn<Events>>(to: string, type: Type, data?: Events[Type], options?: SendOptions): Promise<void> {
    return this.calls.make({ ...options, type: "hub:send", payload: { to, type, data } }, "written");
  }

  /** Sends a message, and resolves with the one whose `correlationId` is its id. */
  request<Reply = unknown, Type extends TypeIn<Events> = TypeIn<Events>>(
    to: string,
    type: Type,
    data?: Events[Type],
    options?: SendOptions,
  ): Promise<Message<Reply>> {
    return this.calls.make({ ...options, type: "hub:send", payload: { to, type, data } }, "reply");
  }

  /** Answers a `request`, as the address that it was sent to. */
  reply<Type extends TypeIn<Events>>(
    request: Message,
    type: Type,
    data?: Events[Type],
    options?: CallOptions,
  ): Promise<void> {
    return this.send(request.from, type, data, { ...options, from: request.to, correlationId: request.id });
  }

  /** Resolves with the number of subscriptions that the message reached. */
  async publish<Type extends TypeIn<Events>>(
    topic: string,
    type: Type,
    data?: Events[Type],
    options?: SendOptions,
  ): Promise<number> {
    return (await this.calls.make({ ...options, type: "hub:publish", payload: { topic, type, data } })).subscriberCount;
  }

  /** Sends to every other actor, and resolves with how many it reached. */
  async broadcast<Type extends TypeIn<Events>>(
    type: Type,
    data?: Events[Type],
    options?: SendOptions,
  ): Promise<number> {
    const payload = { type, data, excludeSelf: true };
    return (await this.calls.make({ ...options, type: "hub:broadcast", payload })).deliveredCount;
  }

  /** Resolves with a page of registered actors, sorted by address. */
  discover(query: Query = {}, options?: CallOptions): Promise<{ actors: Actor[]; hasMore: boolean }> {
    return this.calls.make({ ...options, type: "hub:discover", payload: query });
  }

  /** Lists an address and has its messages come here, on this socket and every later one. Resolves with the address. */
  async register(registration: Registration = {}, options?: CallOptions): Promise<string> {
    const payload: Registration = JSON.parse(encode(registration));
    const { actorAddress } = await this.calls.make({ ...options, type: "hub:register", payload });
    this.#registrations.set(actorAddress, { ...payload, actorAddress });
    return actorAddress;
  }

  async unregister(actorAddress: string): Promise<void> {
    if (this.#registrations.delete(actorAddress)) await this.#establish(this.#registrations, actorAddress);
  }

  /**
   * Calls `handler` for each publication on `topic`, on this socket and every later one, until `signal` aborts.
   * Without a connection it resolves at once and takes effect with the next, where a refusal is a `lost` event.
   */
  async subscribe<Payload = Events[keyof Events]>(
    topic: string,
    handler: Handler<Payload>,
    { signal }: Abortable = {},
  ): Promise<void> {
    if (typeof handler !== "function") throw new TypeError("subscribe needs a handler");
    if (signal?.aborted) return this.calls.make({ signal }); // which rejects as any aborted call does
    const leave = () => this.unsubscribe(topic, handler).catch(() => {});
    const handlers = this.#subscriptions.get(topic) ?? new Map();
    handlers.get(handler)?.();
    this.#subscriptions.set(topic, handlers.set(handler, onAbort(signal, leave)));
    try {
      await this.#establish(this.#subscriptions, topic, signal);
    } catch (error) {
      this.#forget(topic, handler);
      throw error;
    }
  }

  /** Removes one handler, or all. The subscription ends with the last. */
  async unsubscribe<Payload = unknown>(topic: string, handler?: Handler<Payload>): Promise<void> {
    if (this.#forget(topic, handler)) await this.#establish(this.#subscriptions, topic);
  }

  /** Removes one handler, or all, and returns whether that has ended the subscription. */
  #forget(topic: string, handler?: Handler<never>): boolean {
    const handlers = this.#subscriptions.get(topic);
    for (const [each, unwatch] of handlers ?? []) {
      if (handler && each !== handler) continue;
      unwatch();
      handlers?.delete(each);
    }
    return !handlers?.size && this.#subscriptions.delete(topic);
  }

  /**
   * Tells the current socket, if any, whether `name` is held; the next one learns it from `restore`. Each try says how
   * things stand by then, so a late one undoes no later change. Only refusals and the signal reject.
   */
  async #establish(held: Map<string, unknown>, name: string, signal?: AbortSignal, link = this.link): Promise<void> {
    while (link && !link.ending) {
      const isTopic = held === this.#subscriptions;
      const type = `hub:${held.has(name) ? "" : "un"}${isTopic ? "subscribe" : "register"}`;
      const payload = isTopic ? { topic: name } : (held.get(name) ?? { actorAddress: name });
      try {
        await link.ask({ type, payload, signal, timeout: CHANGE_TIMEOUT });
        return;
      } catch (error) {
        const { code, retryAfter, retryable, outcome } = error as HubError;
        if (code === "aborted") throw error;
        if (code === "rate_limited") await link.nap.take(retryAfter);
        else if (retryable || outcome === "unknown" || /^(not_connected|token_expired)$/.test(code)) link.drop(error);
        else throw error;
      }
    }
  }

  protected async restore(link: Link): Promise<void> {
    if (link.address !== this.#registrant) {
      for (const address of [...this.#registrations.keys()]) this.#lose(this.#registrations, address);
    }
    this.#registrant = link.address;
    await Promise.all(
      [this.#registrations, this.#subscriptions].flatMap((held) =>
        Array.from(held.keys(), (name) =>
          this.#establish(held, name, undefined, link).catch(() => this.#lose(held, name)),
        ),
      ),
    );
  }

  #lose(held: Map<string, unknown>, name: string): void {
    if (held === this.#subscriptions ? this.#forget(name) : held.delete(name)) this.emit("lost", name);
  }

  protected receive(message: Message<Answer>): void {
    const { type, payload, metadata } = message;
    const refusal = refusalIn(message);
    if (refusal) this.emit("error", refusal);
    else if (type === "hub:gap") this.emit("gap", undefined);
    else if (type === "hub:unsubscribed" && payload.reason) this.#lose(this.#subscriptions, payload.topic);
    else if (type === "hub:unregistered" && payload.reason) this.#lose(this.#registrations, payload.actorAddress);
    else if (type.startsWith("hub:")) return;
    else if (metadata.topic) this.#deliver(metadata.topic, message);
    else this.emit("message", message as unknown as MessageOf<Events>);
  }

  /** A publication that was under way when its handler was removed goes nowhere. */
  #deliver(topic: string, message: Message): void {
    const handlers = this.#subscriptions.get(topic);
    for (const handler of [...(handlers?.keys() ?? [])]) {
      if (handlers?.has(handler)) callSafely(handler, message as never);
    }
  }
}
