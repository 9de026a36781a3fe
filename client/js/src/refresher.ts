import { AUTHENTICATION_REQUIRED, causedBy, codeOf, type HubError } from "./errors.js";
import type { Link } from "./link.js";
import type { Lease } from "./messages.js";
import { beforeExpiry, countdown, MIN_INTERVAL, MINUTE, randomId, WAKE_INTERVAL } from "./time.js";

export const REFRESH_REFUSED = "refresh_refused";

/** Each running Keeper listens here for what a hub says of its token, whatever stands between it and the Connection. */
export const leaseListeners = new Set<(token: string, lease: Lease) => void>();

/** What a Refresher needs from its Connection. */
export interface RefreshHost {
  getToken(used: string): Promise<string>;
  /** Has what `getToken` holds replaced, if it holds anything. */
  renew(): Promise<unknown> | undefined;
  /** The token in hand, if that is known. */
  newest(): string | undefined;
  backoff(failures: number): number;
  refreshed(lease: Lease): void;
  failed(event: "error" | "security", error: unknown): void;
}

/** Swaps the token of one link. */
export class Refresher {
  /** The token that the hub was last shown. */
  presented: string;
  #accepted: string;
  #link: Link;
  #host: RefreshHost;
  #due = countdown(0);
  #left = countdown(0);
  #blocked = countdown(0);
  /** Refreshes that the hub has not asked for keep to its usual limit. */
  #unasked = countdown(0);
  #failures = 0;
  /** The hub wants a token that is issued from now on, and no attempt has begun since it said so. */
  #isAsked = false;
  /** An attempt has begun for that, and none has succeeded. */
  #isOwing = false;

  constructor(link: Link, token: string, host: RefreshHost) {
    this.presented = this.#accepted = token;
    this.#link = link;
    this.#host = host;
  }

  /** The hub's reminder reaches even a hidden tab, whose timers are slow. */
  remind(isAsked?: boolean): void {
    if (isAsked) this.#isAsked = true;
    this.#due = countdown(0);
    this.#link.nap.wake();
  }

  async run(lease: Lease): Promise<void> {
    this.#follow(lease);
    while (!this.#link.ending) {
      const hasNewer = (this.#host.newest() ?? this.#accepted) !== this.#accepted; // perhaps with other rights
      const wait = Math.max(hasNewer ? Math.min(this.#due(), this.#unasked()) : this.#due(), this.#blocked());
      if (wait > 0 && !this.#isAsked) await this.#link.nap.take(Math.min(wait, WAKE_INTERVAL));
      else await this.#attempt().catch((error) => this.#react(error));
    }
  }

  #follow(lease: Lease): void {
    this.#failures = 0;
    this.#due = countdown(lease.refreshIn);
    this.#left = countdown(lease.expiresIn);
    for (const listener of leaseListeners) listener(this.#accepted, lease);
  }

  #retry(): () => number {
    return countdown(beforeExpiry(MIN_INTERVAL + this.#host.backoff(this.#failures++), this.#left()));
  }

  async #attempt(): Promise<void> {
    if (this.#isAsked) {
      this.#isAsked = false;
      this.#isOwing = true;
      this.#due = this.#blocked = countdown(0);
    }
    // If this fails, another tab or connection may still have brought a new token.
    if (this.#isOwing) await this.#host.renew()?.catch(() => {});
    const authToken = await this.#host.getToken(this.#accepted);
    if (authToken === this.#accepted) {
      // A cache has answered. That is no fault, and a newer token ends the wait.
      this.#due = this.#retry();
      this.#unasked = countdown(0);
      return;
    }
    this.presented = authToken;
    const lease = await this.#link.ask({ type: "hub:refresh_token", metadata: { authToken, nonce: randomId() } });
    this.#isOwing = false;
    this.#accepted = authToken;
    this.#follow(lease);
    this.#blocked = countdown(MIN_INTERVAL);
    this.#unasked = countdown(MINUTE);
    this.#host.refreshed(lease);
  }

  #react(error: unknown): void {
    const code = String(codeOf(error));
    if (this.#link.ending) return;
    if (code === AUTHENTICATION_REQUIRED) {
      this.#link.drop(error);
    } else if (code === "rate_limited") {
      this.#blocked = countdown((error as HubError).retryAfter);
    } else if (code === "nonce_replayed") {
      this.#blocked = countdown(Number.POSITIVE_INFINITY); // the session runs out, and a new one follows
      this.#host.failed("security", error);
    } else if (code === "token_expired" && (this.#isAsked || this.#isOwing)) {
      // That token was on its way when the hub asked. The hub's deadline ends these tries.
      this.#blocked = countdown(MIN_INTERVAL);
    } else if (/^token_|_mismatch$/.test(code)) {
      this.#link.drop(causedBy(error, REFRESH_REFUSED, "The hub refused the token"));
    } else {
      this.#blocked = this.#retry();
      this.#host.failed("error", error);
    }
  }
}
