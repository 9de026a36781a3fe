import { encode } from "./data.js";
import { onAbort } from "./emitter.js";
import { AUTHENTICATION_REQUIRED, causedBy } from "./errors.js";
import type { Link } from "./link.js";
import { type Answer, knowsLogin, type Message, type Outgoing, refusalIn } from "./messages.js";
import type { ConnectionOptions, ConnectionStatus } from "./reconnector.js";
import { randomId, SECOND } from "./time.js";

/** How the connection stands. */
export interface Standing {
  status: ConnectionStatus;
  /** The link that takes calls, if there is one. */
  link: Link | undefined;
  /** Why there is none. */
  cause: unknown;
}

/** What a call waits for: a link and no more, its own writing, the hub's answer, or another actor's reply. */
export type Goal = "link" | "written" | "answer" | "reply";

interface Call {
  advance(): void;
  /** Returns whether the message was what the call waits for. */
  hear(message: Message<Answer>): boolean;
}

/**
 * Every unsettled call of a Connection, by id and in the order of making. A call is encoded when it is made, waits
 * for a link, is written, and waits for the hub's answer and perhaps a reply. Each of those waits has the timeout.
 */
export class Calls {
  #calls = new Map<string | null, Call>();
  #unwritten = new Set<string>();
  #options: ConnectionOptions;
  #standing: () => Standing;

  constructor(options: ConnectionOptions, standing: () => Standing) {
    this.#options = options;
    this.#standing = standing;
  }

  /** Moves each call on, after a change of link, status or login. */
  advance(): void {
    for (const call of this.#calls.values()) call.advance();
  }

  /** Returns whether a call has taken the message. */
  hear(message: Message<Answer>): boolean | undefined {
    return this.#calls.get(message.correlationId)?.hear(message);
  }

  /** A call that has a meaning on one link `only`, such as the handshake, is written at once and ends with it. */
  make<Result = Answer>(request: Partial<Outgoing>, goal: Goal = "answer", only?: Link): Promise<Result> {
    return new Promise((resolve, reject) => {
      const { tokens, maxQueue } = this.#options;
      const { signal, timeout, ...message } = request;
      const id = randomId();
      const text = encode({ ...message, id, pattern: goal === "written" ? undefined : "ask" });
      /** Whose call this is: whoever is signed in, or the first to be if that is not known yet. */
      let login: string | undefined;
      /** The link that owes the answer, and how much had been written to it with this call. */
      let carrier: Link | undefined;
      let position = 0;
      let timer: ReturnType<typeof setTimeout> | undefined;

      const settle = (how: (value: never) => void, value?: unknown) => {
        clearTimeout(timer);
        unwatch();
        this.#calls.delete(id);
        this.#unwritten.delete(id);
        how(value as never);
      };
      const failure = (cause: unknown, code: string, what: string) =>
        causedBy(cause, code, what, position ? "unknown" : "refused");
      const fail = (cause: unknown, code: string, what: string) => settle(reject, failure(cause, code, what));
      const abort = () =>
        settle(reject, Object.assign(failure(signal?.reason, "aborted", "Aborted"), { name: "AbortError" }));
      const unwatch = onAbort(signal, abort);
      const expire = () => {
        if (position) fail(undefined, "timeout", carrier ? "The hub has not answered" : "No reply came");
        else fail(this.#standing().cause, "not_connected", "No connection in time");
      };
      const wait = () => {
        clearTimeout(timer);
        timer = setTimeout(expire, Math.min(timeout ?? this.#options.timeout ?? 10 * SECOND, 2 ** 31 - 1));
      };

      const write = (link: Link) => {
        try {
          if (goal !== "link") position = link.write(text, goal !== "written", only && message.type);
        } catch (error) {
          return settle(reject, error);
        }
        if (goal === "link" || goal === "written") return settle(resolve);
        carrier = link;
        this.#unwritten.delete(id);
        wait();
      };
      const advance = () => {
        const { status, link, cause } = this.#standing();
        if (carrier) {
          if (carrier.ending) fail(carrier.ending, "connection_lost", "The connection ended before the answer");
          return;
        }
        if (only) return write(only);
        if (goal !== "link" && knowsLogin(tokens)) login ??= tokens.login;
        if (status === "closed") fail(cause, "not_connected", "Not connected; call connect()");
        else if (status === AUTHENTICATION_REQUIRED) fail(cause, status, "Sign in first");
        else if ((login ?? tokens.login) !== tokens.login)
          fail(undefined, AUTHENTICATION_REQUIRED, "Another login has begun");
        else if (link && !position) write(link);
      };
      const hear = (answer: Message<Answer>) => {
        // Another actor must not be able to answer for the hub.
        const isFromHub = answer.type.startsWith("hub:");
        if (!isFromHub && goal !== "reply") return false;
        const refusal = refusalIn(answer);
        carrier?.confirm(position);
        carrier = undefined;
        if (refusal) settle(reject, refusal);
        else if (goal !== "reply") settle(resolve, answer.payload);
        else if (isFromHub) wait();
        else settle(resolve, answer);
        return true;
      };

      if (signal?.aborted) return abort();
      this.#calls.set(id, { advance, hear });
      this.#unwritten.add(id);
      wait();
      advance();
      if (this.#unwritten.size > (maxQueue ?? 1000)) fail(this.#standing().cause, "queue_full", "Too many calls wait");
    });
  }
}
