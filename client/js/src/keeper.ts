import { Emitter } from "./emitter.js";
import { AUTHENTICATION_REQUIRED, authenticationRequired, codeOf, HubError } from "./errors.js";
import { followLogin } from "./messages.js";
import type { Credentials, Source } from "./sources.js";
import { isAnotherUser, NO_LOGIN, type Storage, type StoredLogin, withCredentials } from "./storage.js";
import { countdown, MIN_INTERVAL, MINUTE, randomId, SECOND, WAKE_INTERVAL, within } from "./time.js";

const RENEWAL_TIMEOUT = 10 * SECOND;
/** After a setback come so many quick tries, then one every 30 seconds. */
const QUICK_TRIES = 3;

export interface KeeperOptions {
  source: Source;
  /** Without one, the login is kept in memory only. */
  storage?: Storage;
}

export type AuthStatus = "loading" | "signed_in" | "signed_out";

export interface KeeperEvents {
  /** The token or the status has changed, here or in another tab. */
  change: undefined;
  /** A renewal or the storage has failed. The Keeper goes on. */
  error: unknown;
}

/** Holds a user's tokens and keeps them fresh. It touches nothing until it is first used. */
export class Keeper extends Emitter<KeeperEvents> {
  #options: KeeperOptions;
  #held = NO_LOGIN;
  #announced = NO_LOGIN;
  #timeLeft = countdown(0);
  #started?: Promise<unknown>;
  #stopping = new AbortController();
  #channel?: ReturnType<NonNullable<Storage["share"]>>;
  #timer?: ReturnType<typeof setTimeout>;

  #flight?: Promise<void>;
  #cancel?: AbortController;
  #errors: unknown[] = [];
  #setbacks = 0;
  #pause = countdown(0);
  #rest = countdown(0);
  #lastFailure: unknown;

  constructor(options: KeeperOptions) {
    super();
    this.#options = options;
  }

  get status(): AuthStatus {
    const { signedOut, accessToken } = this.#held;
    return signedOut ? "signed_out" : accessToken ? "signed_in" : "loading";
  }

  /** The access token in hand, which may have expired. Prefer `getToken`. */
  get token(): string | undefined {
    return this.#held.accessToken;
  }

  /** The ms that it has left. */
  get expiresIn(): number {
    return Math.max(0, this.#timeLeft());
  }

  /** Changes with each sign-in and sign-out. */
  get login(): string {
    return this.#held.login;
  }

  /** Loads the stored login and starts the schedule. Every other method does this by itself. */
  async start(): Promise<void> {
    if (!this.#started) {
      this.#stopping = new AbortController();
      this.#channel = this.#options.storage?.share?.((login) => this.#adopt(login));
      this.#listenToThePage();
      this.#started = this.#update((held) => held).then(() => this.#tick());
    }
    await this.#started;
  }

  /** Stops the schedule. It signs nobody out. */
  close(): void {
    this.#stopping.abort();
    this.#channel?.close();
    clearTimeout(this.#timer);
    this.#started = this.#channel = undefined;
  }

  /** Starts a new login, in every tab. With a callback or a cookie there is nothing to pass. */
  async signIn(credentials: Credentials = {}): Promise<void> {
    const login = withCredentials({ ...NO_LOGIN, login: randomId() }, credentials, Date.now());
    this.#pause = countdown(MINUTE); // the schedule must not renew the login that is being replaced
    await this.start();
    await this.#update(() => login);
    await this.#flight?.catch(() => {}); // it is being called off, and nobody should join it
  }

  /** Signs out in every tab, and then ends the login at the source. If storage or the source fails, it rejects after doing the rest. */
  async signOut(): Promise<void> {
    await this.start();
    let ended = NO_LOGIN;
    const failures: unknown[] = [];
    await this.#update((held) => {
      ended = held;
      return signedOut();
    }, failures);
    await this.#options.source.logout?.(ended, AbortSignal.timeout(RENEWAL_TIMEOUT));
    if (failures.length) throw failures[0]; // the login may be back after a reload
  }

  /** Forgets a login that has been revoked, unless another has begun. */
  async forget(login: string): Promise<void> {
    await this.#update((held) => (held.login === login ? signedOut() : held));
  }

  /** Resolves with a token that has time left, and if possible is not `used`. */
  async getToken(used?: string): Promise<string> {
    await this.start();
    const serves = (margin: number) => this.token && this.token !== used && this.#timeLeft() > margin;
    if (!serves(Math.min(this.#held.lifetime / 4, 30 * SECOND))) {
      try {
        if (this.#rest() <= 0 || this.#flight) await this.#renew();
        else if (this.#lastFailure) throw this.#lastFailure;
      } catch (error) {
        if (!serves(0)) throw error;
      }
    }
    return this.#current();
  }

  /** Renews now. Calls at the same time share one request. */
  async forceRefresh(): Promise<string> {
    await this.start();
    await this.#renew();
    return this.#current();
  }

  /** `fetch` with the bearer token. It retries once after `TOKEN_EXPIRED`, and signs out on `SESSION_REVOKED`. */
  async fetchWithAuth(input: RequestInfo | URL, init?: RequestInit): Promise<Response> {
    const request = new Request(input, init);
    const isWanted = followLogin(this);
    for (let used: string | undefined; ; ) {
      const token = await this.getToken(used);
      if (!isWanted()) throw authenticationRequired("Another login has begun");
      const { login } = this;
      request.headers.set("Authorization", `Bearer ${token}`);
      const response = await fetch(request.clone());
      const refusal =
        response.status === 401 &&
        (
          await response
            .clone()
            .json()
            .catch(() => {})
        )?.error;
      if (refusal === "SESSION_REVOKED") await this.forget(login);
      if (refusal !== "TOKEN_EXPIRED" || used) return response;
      used = token;
    }
  }

  #current(): string {
    if (this.#held.signedOut) throw authenticationRequired();
    if (!this.token) throw new HubError("timeout", "There is no token yet");
    return this.token;
  }

  #tick = (): void => {
    clearTimeout(this.#timer);
    if (this.#stopping.signal.aborted || this.#held.signedOut) return;
    const { lifetime } = this.#held;
    const lead = Math.min(Math.max(0.3 * lifetime, MINUTE), 15 * MINUTE, lifetime / 2);
    const due = Math.max(this.#timeLeft() - lead, this.#pause());
    if (due <= 0) this.#renew().catch(() => {});
    this.#timer = setTimeout(this.#tick, due > 0 ? Math.min(due, WAKE_INTERVAL) : WAKE_INTERVAL);
    (this.#timer as { unref?(): void }).unref?.(); // a Keeper alone does not keep Node running
  };

  #listenToThePage(): void {
    const { signal } = this.#stopping;
    const lookAgain = async () => {
      if (signal.aborted) return;
      await this.#update((held) => held); // a frozen tab has missed what the others said
      this.#pause = countdown(0);
      this.#tick();
    };
    let recentlyShown = countdown(0);
    const shown = () => {
      if (document.hidden || recentlyShown() > 0) return;
      recentlyShown = countdown(MINUTE);
      setTimeout(lookAgain, Math.random() * SECOND);
    };
    globalThis.document?.addEventListener("visibilitychange", shown, { signal });
    globalThis.addEventListener?.("online", lookAgain, { signal });
  }

  #renew(): Promise<void> {
    if (this.#flight || this.#held.signedOut) return this.#flight ?? Promise.resolve();
    const before = this.#held;
    const cancel = new AbortController();
    const work = () => this.#exchange(before.accessToken, cancel);
    this.#cancel = cancel;
    this.#flight = (this.#options.storage?.lock?.(work, cancel.signal) ?? work()).then(
      () => this.#land(before),
      (error) => this.#land(before, error ?? new Error("The source failed")),
    );
    return this.#flight;
  }

  /** Runs under the lock. The idempotency key also marks the renewal that an answer belongs to. */
  async #exchange(replacing: string | undefined, cancel: AbortController): Promise<void> {
    const isDone = (held: StoredLogin) => held.signedOut || held.accessToken !== replacing;
    await this.#update((held) => held);
    if (isDone(this.#held) && (this.#held.signedOut || this.#timeLeft() > this.#held.lifetime / 2)) return;
    const sent = await this.#update((held) =>
      held.signedOut || held.idempotencyKey ? held : { ...held, idempotencyKey: randomId() },
    );
    if (sent.signedOut) return;
    const ifStillWanted = (next: (held: StoredLogin) => StoredLogin) =>
      this.#update((held) => (held.idempotencyKey === sent.idempotencyKey ? next(held) : held));

    const began = Date.now();
    const cancelled = new Promise<never>((_, reject) => cancel.signal.addEventListener("abort", reject));
    try {
      const answer = (async () => this.#options.source.renew(sent, cancel.signal))();
      const renewed = await within(RENEWAL_TIMEOUT, Promise.race([answer, cancelled]));
      if (!renewed.accessToken) throw new Error("The source gave no access token");
      await ifStillWanted((held) =>
        withCredentials(isAnotherUser(held, renewed) ? { ...held, login: randomId() } : held, renewed, began),
      );
    } catch (error) {
      if (codeOf(error) !== AUTHENTICATION_REQUIRED) throw error;
      await ifStillWanted(signedOut); // unless another tab has rotated meanwhile
    } finally {
      cancel.abort();
    }
  }

  #land(before: StoredLogin, failure?: unknown): void | Promise<void> {
    const { login, obtainedAt, signedOut, accessToken } = this.#held;
    const overtaken = login !== before.login || obtainedAt !== before.obtainedAt;
    this.#flight = this.#cancel = undefined;
    this.#lastFailure = overtaken ? undefined : failure;
    if (!overtaken) {
      const wait = ++this.#setbacks > QUICK_TRIES ? 30 * SECOND : MIN_INTERVAL << this.#setbacks;
      this.#pause = countdown(wait * (1 - Math.random() / 4));
      this.#rest = countdown(MIN_INTERVAL);
      if (failure) this.#errors.push(failure);
    }
    this.#announce();
    if (this.#lastFailure) throw failure;
    if (overtaken && !signedOut && !accessToken) return this.#renew(); // a sign-in came in between
  }

  /** Applies `change` to the newest login that is known. If the storage fails, it goes on in memory. */
  async #update(change: (held: StoredLogin) => StoredLogin, failures = this.#errors): Promise<StoredLogin> {
    let changed = false;
    const apply = (stored?: StoredLogin) => {
      const newest = stored && stored.serial >= this.#held.serial ? stored : this.#held;
      const next = change(newest);
      changed = next !== newest;
      return changed ? { ...next, serial: Math.max(newest.serial + 1, Date.now()) } : newest;
    };
    let next: StoredLogin | undefined;
    try {
      if (this.#options.storage) next = await this.#options.storage.update(apply);
    } catch (error) {
      failures.push(error);
    }
    next ??= apply();
    if (changed) this.#channel?.tell(next);
    this.#adopt(next);
    return next;
  }

  #adopt(next: StoredLogin): void {
    const held = this.#held;
    if (next.serial > held.serial) {
      this.#held = next;
      if (next.login !== held.login) this.#cancel?.abort();
      if (next.login !== held.login || next.obtainedAt !== held.obtainedAt) {
        const age = Date.now() - next.obtainedAt;
        this.#timeLeft = countdown(age < 0 ? 0 : next.lifetime - age); // a clock that was set back tells no age
        this.#pause = countdown(next.accessToken && held.accessToken ? MIN_INTERVAL : 0);
        this.#rest = countdown(0);
        this.#setbacks = 0;
      }
    }
    if (!this.#flight) this.#announce();
  }

  /** Never called under the lock, where a listener that blocks would hold up every tab. */
  #announce(): void {
    const last = this.#announced;
    this.#announced = this.#held;
    for (const error of this.#errors.splice(0)) this.emit("error", error);
    if (last.login !== this.login || last.accessToken !== this.token) this.emit("change", undefined);
    queueMicrotask(this.#tick);
  }
}

function signedOut(): StoredLogin {
  return { ...NO_LOGIN, login: randomId(), signedOut: true };
}
