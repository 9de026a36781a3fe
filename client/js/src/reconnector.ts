import { Emitter } from "./emitter.js";
import { AUTHENTICATION_REQUIRED, authenticationRequired, codeOf, HubError } from "./errors.js";
import { ANSWER_TIMEOUT, Link } from "./link.js";
import type { Answer, Lease, Message, Tokens } from "./messages.js";
import { REFRESH_REFUSED, Refresher } from "./refresher.js";
import { MINUTE, Nap, SECOND, within } from "./time.js";

const CONNECT_TIMEOUT = 10 * SECOND;
const TOKEN_TIMEOUT = 30 * SECOND;

export interface ConnectionOptions {
  /** Such as `wss://hub.example.com/ws`. */
  url: string;
  tokens: Tokens;
  /** In ms, for the wait for a connection and again for an answer. Default 10 s. */
  timeout?: number;
  /** Calls that may wait while there is no connection. Default 1000. */
  maxQueue?: number;
  /** Waits before a reconnect are random, up to a limit that doubles between these. Defaults 500 ms and 30 s. */
  minBackoff?: number;
  maxBackoff?: number;
}

export type ConnectionStatus = "closed" | "connecting" | "connected" | "authentication_required";

export interface ConnectionEvents {
  /** A send or a broadcast. */
  message: Message;
  status: ConnectionStatus;
  /** Registrations and subscriptions have been restored. */
  connected: Lease;
  disconnected: unknown;
  refreshed: Lease;
  /** Messages may have been missed. */
  gap: undefined;
  /** The token no longer allows this topic or address. */
  lost: string;
  /** A refused `tell` or a failed attempt. The connection goes on. */
  error: unknown;
  /** The hub has seen one of our nonces before. */
  security: unknown;
  /** Comes once. The connection then waits for a sign-in, or for `connect`. */
  authentication_required: unknown;
  /** By `close`, or because the hub has said not to come back. */
  closed: unknown;
}

/** What is remembered from one socket to the next, between `connect` and `close`. */
interface Run {
  failures: number;
  /** The hub has refused a token since the last `hub:connected`. */
  unauthorized?: boolean;
  /** The token last presented, and whether it must not be presented again. */
  token?: string;
  refused?: boolean;
  login?: string;
  everReady?: boolean;
  link?: Link;
}

/** The half of a Connection that keeps it connected. */
export abstract class Reconnector extends Emitter<ConnectionEvents> {
  protected readonly options: ConnectionOptions;
  /** The socket on which the hub has said `hub:connected`, while it lasts. */
  protected link?: Link;
  #status: ConnectionStatus = "closed";
  #run?: Run;
  #nap = new Nap();

  constructor(options: ConnectionOptions) {
    super();
    this.options = options;
  }

  get status(): ConnectionStatus {
    return this.#status;
  }

  protected abstract restore(link: Link): Promise<void>;
  protected abstract receive(message: Message<Answer>): void;
  /** Called at each change of status, before any listener. */
  protected abstract statusChanged(): void;

  protected start(): void {
    if (this.#status === "closed" || this.#status === AUTHENTICATION_REQUIRED) {
      const run = this.#run ?? { failures: 0 };
      const isNew = run !== this.#run;
      this.#run = run;
      this.#setStatus("connecting");
      if (isNew) void this.#stayConnected(run);
    }
    this.#nap.wake();
  }

  /** Says goodbye, after all that was sent before. `connect` may follow at once. */
  async close(): Promise<void> {
    await this.#stop(new HubError("not_connected", "The connection was closed"));
  }

  async #stop(cause: unknown): Promise<void> {
    const run = this.#run;
    if (!run) return;
    const goodbye = this.link?.ask({ type: "hub:disconnect" }).catch(() => {});
    this.#run = this.link = undefined;
    this.#setStatus("closed");
    this.#nap.wake();
    this.emit("closed", cause);
    await goodbye;
    run.link?.drop(cause);
  }

  #setStatus(status: ConnectionStatus): void {
    if (status === this.#status) return;
    this.#status = status;
    this.statusChanged();
    this.emit("status", status);
  }

  #backoff = (failures: number): number =>
    Math.random() * Math.min((this.options.minBackoff ?? 500) * 2 ** failures, this.options.maxBackoff ?? 30 * SECOND);

  #getToken = (used?: string): Promise<string> => within(TOKEN_TIMEOUT, this.options.tokens.getToken(used));

  async #stayConnected(run: Run): Promise<void> {
    const { tokens } = this.options;
    const unfollow = tokens.on?.("change", () => {
      if (tokens.login !== run.login) run.link?.drop(new HubError("connection_lost", "The user has signed in or out"));
      if (this.#run === run && tokens.login !== run.login && tokens.status !== "signed_out") this.start();
      run.link?.nap.wake();
    });
    const online = () => this.#nap.wake();
    globalThis.addEventListener?.("online", online);

    while (this.#run === run) {
      if (this.#status === AUTHENTICATION_REQUIRED) {
        await this.#nap.take(MINUTE);
        continue;
      }
      const cause = await this.#connectOnce(run).catch((error) => error);
      if (this.#run === run) await this.#react(run, cause);
    }
    unfollow?.();
    globalThis.removeEventListener?.("online", online);
  }

  /** Does what the protocol asks for after each kind of close. */
  async #react(run: Run, cause: unknown): Promise<void> {
    const { tokens } = this.options;
    const code = tokens.login === run.login ? codeOf(cause) : undefined; // else it was the last login's trouble
    const wasConnected = this.#status === "connected";
    if (code === "protocol_error" || code === "duplicate_connection") return this.#stop(cause);
    this.#setStatus("connecting");
    if (wasConnected) this.emit("disconnected", cause);
    else if (codeOf(cause) !== AUTHENTICATION_REQUIRED) this.emit("error", cause);

    if (code === "revoked") await tokens.forget?.(run.login ?? "");
    if (this.#run !== run) return;
    const hopeless =
      code === AUTHENTICATION_REQUIRED || code === "revoked" || (code === "unauthorized" && run.unauthorized);
    if (tokens.status === "signed_out" || (hopeless && tokens.login === run.login)) {
      Object.assign(run, { failures: 0, unauthorized: false, refused: false, login: tokens.login });
      this.#setStatus(AUTHENTICATION_REQUIRED);
      return this.emit(AUTHENTICATION_REQUIRED, hopeless ? cause : authenticationRequired());
    }
    run.unauthorized ||= code === "unauthorized";
    run.refused ||= code === "unauthorized" || code === "token_expired" || code === REFRESH_REFUSED;
    await this.#nap.take(this.#backoff(run.failures++));
  }

  /** Lives through one socket, and ends with why it ended. */
  async #connectOnce(run: Run): Promise<unknown> {
    const { tokens, url } = this.options;
    const authToken = await this.#getToken(run.refused ? run.token : undefined).finally(() => {
      run.login = tokens.login;
    });
    if (this.#run !== run) return;
    const link = new Link(url, (message) => {
      if (message.type === "hub:token_expiring") refresher.remind();
      else this.receive(message);
    });
    const refresher = new Refresher(link, authToken, {
      getToken: this.#getToken,
      newest: () => tokens.token,
      backoff: this.#backoff,
      refreshed: (lease) => this.emit("refreshed", lease),
      failed: (event, error) => this.emit(event, error),
    });
    Object.assign(run, { link, refused: false });
    try {
      await within(CONNECT_TIMEOUT, link.opened);
      const metadata = { protocolVersion: "0.1.0", authToken };
      const connected = await link.ask({ type: "hub:connect", metadata, timeout: CONNECT_TIMEOUT });
      if (this.#run !== run) return;
      Object.assign(run, { failures: 0, unauthorized: false });
      this.link = link;
      link.maxMessageSize = connected.maxMessageSize;
      void link.watch(connected.heartbeatInterval || MINUTE);
      void refresher.run(connected);
      await this.restore(link);
      if (!link.ending && this.#run === run) {
        this.#setStatus("connected");
        this.emit("connected", connected);
        if (run.everReady) this.emit("gap", undefined);
        run.everReady = true;
      }
      return await link.ended;
    } catch (error) {
      // After a refusal, the close says what to do.
      const ending = codeOf(error) === "timeout" ? error : await within(ANSWER_TIMEOUT, link.ended).catch(() => error);
      link.drop(ending);
      return new HubError(String(codeOf(ending)), (error as Error).message);
    } finally {
      link.drop(new HubError("not_connected"));
      run.token = refresher.presented;
      if (this.link === link) this.link = undefined;
    }
  }
}
