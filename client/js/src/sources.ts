import { authenticationRequired } from "./errors.js";

/** An answer of the token service fits this as it is. */
export interface Credentials {
  accessToken?: string;
  refreshToken?: string;
  /** The access token's lifetime in seconds. Without it, the token's own `iat` and `exp` are used. */
  expiresIn?: number;
}

/** Gets new credentials for a Keeper. */
export interface Source {
  /**
   * An error with the code `authentication_required` signs the user out; any other is tried again.
   * An answer without a refresh token keeps the old one.
   */
  renew(held: Credentials & { idempotencyKey?: string }, signal: AbortSignal): Promise<Credentials>;
  /** Ends the login at the issuer. */
  logout?(held: Credentials, signal: AbortSignal): Promise<unknown>;
}

/** Asks the application for each access token. `null` means that nobody is signed in. */
export function callback(getToken: (signal: AbortSignal) => string | null | Promise<string | null>): Source {
  return {
    async renew(_, signal) {
      const accessToken = await getToken(signal);
      if (accessToken === null) throw authenticationRequired();
      return { accessToken };
    },
  };
}

/** Only the named error codes are definite. A captive portal's HTML fails to parse, like any passing fault. */
async function post<Answer>(url: string, request: RequestInit, definite: RegExp): Promise<Answer> {
  const response = await fetch(url, { method: "POST", ...request });
  const answer = await response.json();
  if (response.ok) return answer;
  const code = String(answer.error ?? answer.__type);
  if ((response.status === 400 || response.status === 401) && definite.test(code)) throw authenticationRequired(code);
  throw new Error(`The token endpoint answered ${response.status} ${code}`);
}

function required(refreshToken: string | undefined): string {
  if (!refreshToken) throw authenticationRequired();
  return refreshToken;
}

/**
 * Signal Hub's own token service, at `url` (default: this origin). With `cookie`, the refresh token lives in an
 * HttpOnly cookie; one that is given to `signIn` moves there at the first renewal.
 */
export function tokenService({ url = "", cookie = false } = {}): Source {
  const call = (route: string, held: Credentials & { idempotencyKey?: string }, signal: AbortSignal) =>
    post<Credentials>(
      `${url.replace(/\/$/, "")}/api/v1/auth/${route}`,
      {
        headers: { "Content-Type": "application/json", "Idempotency-Key": held.idempotencyKey ?? "" },
        body: JSON.stringify({ refreshToken: cookie ? held.refreshToken : required(held.refreshToken), cookie }),
        credentials: cookie ? "include" : "omit",
        signal,
      },
      /^(INVALID_TOKEN|TOKEN_EXPIRED|SESSION_REVOKED)$/,
    );
  return {
    renew: async (held, signal) => ({
      refreshToken: cookie ? "" : undefined,
      ...(await call("refresh", held, signal)),
    }),
    logout: async (held, signal) => (cookie || held.refreshToken) && call("logout", held, signal),
  };
}

/** Any OAuth 2 token endpoint. `parameters` go into the form too, such as `scope` or `client_secret`. */
export function oauth2(options: { tokenUrl: string; clientId: string; parameters?: Record<string, string> }): Source {
  return {
    async renew(held, signal) {
      const body = new URLSearchParams({
        ...options.parameters,
        grant_type: "refresh_token",
        client_id: options.clientId,
        refresh_token: required(held.refreshToken),
      });
      type Answer = { access_token?: string; refresh_token?: string; expires_in?: number | string };
      const answer = await post<Answer>(options.tokenUrl, { body, signal }, /^invalid_grant$/);
      return {
        accessToken: answer.access_token,
        refreshToken: answer.refresh_token,
        expiresIn: Number(answer.expires_in),
      };
    },
  };
}

/** An AWS Cognito user pool. */
export function cognito(options: {
  region: string;
  clientId: string;
  /** A pool with refresh-token rotation needs the default; `InitiateAuth` uses `REFRESH_TOKEN_AUTH`. */
  call?: "GetTokensFromRefreshToken" | "InitiateAuth";
  /** Which of Cognito's tokens the hub is shown. Default `AccessToken`. */
  token?: "AccessToken" | "IdToken";
  endpoint?: string;
}): Source {
  const { clientId: ClientId, call = "GetTokensFromRefreshToken", token = "AccessToken" } = options;
  return {
    async renew(held, signal) {
      const RefreshToken = required(held.refreshToken);
      type Result = { AccessToken?: string; IdToken?: string; RefreshToken?: string };
      const { AuthenticationResult: result = {} } = await post<{ AuthenticationResult?: Result }>(
        options.endpoint ?? `https://cognito-idp.${options.region}.amazonaws.com/`,
        {
          headers: {
            "Content-Type": "application/x-amz-json-1.1",
            "X-Amz-Target": `AWSCognitoIdentityProviderService.${call}`,
          },
          body: JSON.stringify(
            call === "InitiateAuth"
              ? { ClientId, AuthFlow: "REFRESH_TOKEN_AUTH", AuthParameters: { REFRESH_TOKEN: RefreshToken } }
              : { ClientId, RefreshToken },
          ),
          signal,
        },
        /(NotAuthorized|RefreshTokenReuse|UserNotFound|PasswordResetRequired)Exception$/,
      );
      // ExpiresIn is the access token's alone, and each token tells its own lifetime.
      return { accessToken: result[token], refreshToken: result.RefreshToken ?? undefined };
    },
  };
}
