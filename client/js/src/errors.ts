/** Why something failed. */
export class HubError extends Error {
  override name = "HubError";
  /** In ms, with the code `rate_limited`. */
  retryAfter = 0;
  /** Whether the same request may succeed later. */
  retryable = false;

  constructor(
    /** The hub's code, or `not_connected`, `queue_full`, `timeout`, `connection_lost`, `aborted` or `authentication_required`. */
    readonly code: string,
    message: string = code,
    /** `refused`: the request had no effect. `unknown`: it was written, but no sure answer came. */
    readonly outcome: "refused" | "unknown" = "refused",
    /** `cause` is the error behind this one. */
    options?: { cause?: unknown },
  ) {
    super(message, options);
  }
}

export const AUTHENTICATION_REQUIRED = "authentication_required";

export const authenticationRequired = (cause = "Nobody is signed in"): HubError =>
  new HubError(AUTHENTICATION_REQUIRED, cause);

export const codeOf = (error: unknown): unknown => (error as HubError | undefined)?.code;

/** An error that carries what is behind it, if anything, both in its message and as `cause`. */
export function causedBy(cause: unknown, code: string, what: string, outcome?: HubError["outcome"]): HubError {
  const { message, error } = (cause ?? {}) as { message?: string; error?: string }; // SDKs throw plain objects
  return new HubError(code, cause ? `${what}: ${message || error || codeOf(cause) || cause}` : what, outcome, {
    cause,
  });
}
