openapi: 3.0.3
info:
  title: Signal Hub HTTP API
  version: 0.1.0
  description: >-
    Operations tagged public are on the public listener (127.0.0.1:8787). Those tagged admin are on the admin
    listener (127.0.0.1:8788) and need the admin key. The socket is described in asyncapi.yaml.
paths:
  /health:
    get:
      tags: [public]
      summary: The process is up.
      responses:
        "200":
          description: Always.
          content:
            application/json:
              schema:
                type: object
                required: [status, service, version, timestamp]
                properties: {status: {enum: [ok]}, service: {enum: [signal-hub]}, version: {type: string}, timestamp: {type: integer}}
  /ready:
    get:
      tags: [public]
      summary: The node should get new clients.
      responses:
        "200": {$ref: "#/components/responses/Readiness"}
        "503": {$ref: "#/components/responses/Readiness"}
  /api/v1/auth/refresh:
    post:
      tags: [public]
      summary: Spend a refresh token for a new pair.
      parameters: [{$ref: "#/components/parameters/IdempotencyKey"}]
      requestBody: {$ref: "#/components/requestBodies/RefreshToken"}
      responses:
        "200": {$ref: "#/components/responses/Pair"}
        "400": {$ref: "#/components/responses/Error"}
        "401": {$ref: "#/components/responses/Refused"}
        "403": {$ref: "#/components/responses/Error"}
        "409": {$ref: "#/components/responses/Error"}
        "413": {$ref: "#/components/responses/Error"}
        "429": {$ref: "#/components/responses/TryAgain"}
        "503": {$ref: "#/components/responses/TryAgain"}
  /api/v1/auth/logout:
    post:
      tags: [public]
      summary: End the login of a refresh token. Twice is fine.
      requestBody: {$ref: "#/components/requestBodies/RefreshToken"}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        "400": {$ref: "#/components/responses/Error"}
        "403": {$ref: "#/components/responses/Error"}
        "413": {$ref: "#/components/responses/Error"}
        "429": {$ref: "#/components/responses/TryAgain"}
        "503": {$ref: "#/components/responses/TryAgain"}
  /api/v1/auth/logout-all:
    post:
      tags: [public]
      summary: End all of the caller's logins.
      security: [{accessToken: []}]
      responses:
        "200": {$ref: "#/components/responses/Revoked"}
        "401": {$ref: "#/components/responses/Refused"}
        "429": {$ref: "#/components/responses/TryAgain"}
        "503": {$ref: "#/components/responses/TryAgain"}
  /api/v1/auth/sessions:
    get:
      tags: [public, admin]
      summary: The caller's live logins or, on the admin listener, all logins of sub.
      security: [{accessToken: []}, {adminKey: []}]
      parameters:
        - {name: sub, in: query, schema: {type: string}, description: Required on the admin listener and ignored on the public one.}
        - {$ref: "#/components/parameters/After"}
        - {$ref: "#/components/parameters/Limit"}
      responses:
        "200":
          description: A page, oldest first.
          content:
            application/json:
              schema:
                type: object
                required: [sessions]
                properties:
                  sessions: {type: array, items: {$ref: "#/components/schemas/Family"}}
                  next: {type: string}
        "400": {$ref: "#/components/responses/Error"}
        "401": {$ref: "#/components/responses/Refused"}
        "429": {$ref: "#/components/responses/TryAgain"}
        "503": {$ref: "#/components/responses/TryAgain"}
    patch:
      tags: [admin]
      summary: Change all live logins of a subject, from their next rotation on.
      security: [{adminKey: []}]
      parameters: [{name: sub, in: query, required: true, schema: {type: string}}]
      requestBody: {$ref: "#/components/requestBodies/Rights"}
      responses:
        "200": {$ref: "#/components/responses/Updated"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/auth/sessions/{id}:
    parameters: [{name: id, in: path, required: true, schema: {type: string}}]
    delete:
      tags: [public]
      summary: End one of the caller's own logins.
      security: [{accessToken: []}]
      responses:
        "200": {$ref: "#/components/responses/Revoked"}
        "401": {$ref: "#/components/responses/Refused"}
        "404": {$ref: "#/components/responses/Error"}
        "429": {$ref: "#/components/responses/TryAgain"}
        "503": {$ref: "#/components/responses/TryAgain"}
    patch:
      tags: [admin]
      summary: Change one login, from its next rotation on.
      security: [{adminKey: []}]
      requestBody: {$ref: "#/components/requestBodies/Rights"}
      responses:
        "200": {$ref: "#/components/responses/Updated"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/auth/tokens:
    post:
      tags: [admin]
      summary: Start a login for someone whom your backend has authenticated.
      security: [{adminKey: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              allOf: [{$ref: "#/components/schemas/Login"}]
              properties:
                cookie: {type: boolean, description: Put the refresh token in a Set-Cookie header and not in the body.}
      responses:
        "200": {$ref: "#/components/responses/Pair"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/auth/revoke:
    post:
      tags: [admin]
      summary: End logins, withdraw tokens of any issuer, and close their sockets.
      security: [{adminKey: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              oneOf: [{required: [sessionId]}, {required: [sub]}, {required: [actorId]}, {required: [jti]}]
              properties:
                sessionId: {type: string}
                sub: {type: string}
                actorId: {type: string}
                jti: {type: string}
                reason: {enum: [admin, security, logout, logout_all], default: admin}
      responses:
        "200": {$ref: "#/components/responses/Revoked"}
        default: {$ref: "#/components/responses/Error"}
  /oauth2/token:
    post:
      tags: [public]
      summary: The refresh grant of RFC 6749, section 6.
      parameters: [{$ref: "#/components/parameters/IdempotencyKey"}]
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema:
              type: object
              required: [grant_type, refresh_token]
              properties: {grant_type: {type: string, enum: [refresh_token]}, refresh_token: {type: string}}
      responses:
        "200":
          description: A new pair.
          content:
            application/json:
              schema:
                type: object
                required: [access_token, refresh_token, token_type, expires_in]
                properties: {access_token: {type: string}, refresh_token: {type: string}, token_type: {enum: [Bearer]}, expires_in: {type: integer}}
        default: {$ref: "#/components/responses/OAuthError"}
  /oauth2/revoke:
    post:
      tags: [public]
      summary: RFC 7009. Either kind of token ends its login.
      requestBody:
        required: true
        content:
          application/x-www-form-urlencoded:
            schema: {type: object, required: [token], properties: {token: {type: string}}}
      responses:
        "200": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/OAuthError"}
  /.well-known/jwks.json:
    get:
      tags: [public]
      summary: The keys that verify our access tokens.
      responses:
        "200":
          description: A JSON Web Key Set.
          content:
            application/json:
              schema:
                type: object
                required: [keys]
                properties:
                  keys: {type: array, minItems: 1, items: {type: object, required: [kty, kid, alg, use], not: {required: [d]}}}
  /.well-known/oauth-authorization-server:
    get:
      tags: [public]
      summary: RFC 8414 metadata.
      responses:
        "200":
          description: Where the OAuth routes are.
          content:
            application/json:
              schema: {type: object, required: [issuer, token_endpoint, revocation_endpoint, jwks_uri]}
  /api/v1/send:
    post:
      tags: [admin]
      summary: Send from the hub's address. 404 if nobody is there, 429 if there is no room.
      security: [{adminKey: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [to, type], properties: {to: {type: string}, type: {type: string}, data: {}}}
      responses:
        "200":
          description: Handed to the recipient's outbox.
          content:
            application/json:
              schema: {type: object, required: [messageId, deliveredAt, status]}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/publish:
    post:
      tags: [admin]
      summary: Publish from the hub's address.
      security: [{adminKey: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [topic, type], properties: {topic: {type: string}, type: {type: string}, data: {}}}
      responses:
        "200":
          description: Handed to the subscribers' outboxes.
          content:
            application/json:
              schema: {type: object, required: [topic, subscriberCount]}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/broadcast:
    post:
      tags: [admin]
      summary: Broadcast from the hub's address.
      security: [{adminKey: []}]
      requestBody:
        required: true
        content:
          application/json:
            schema: {type: object, required: [type], properties: {type: {type: string}, data: {}, targetCapability: {type: string}}}
      responses:
        "200":
          description: Handed to the actors' outboxes.
          content:
            application/json:
              schema: {type: object, required: [messageId, deliveredCount, failedCount]}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/connections:
    get:
      tags: [admin]
      summary: The sockets on this node, in the order of their arrival.
      security: [{adminKey: []}]
      parameters:
        - {name: q, in: query, schema: {type: string}, description: "Part of a session id, actor, subject, remote address or user agent."}
        - {$ref: "#/components/parameters/After"}
        - {$ref: "#/components/parameters/Limit"}
      responses:
        "200":
          description: A page. Times are in epoch ms.
          content:
            application/json:
              schema:
                type: object
                required: [connections, total, scope]
                properties:
                  total: {type: integer}
                  next: {type: string}
                  scope: {enum: [node], description: "In a cluster, each node lists only its own sockets."}
                  connections:
                    type: array
                    items:
                      type: object
                      required: [sessionId, actorId, sub, remote, userAgent, connectedAt, tokenExpiresAt, deadline,
                        queuedBytes, subscriptions, registrations, topics, addresses]
                      properties: {sid: {type: string}, graceEndsAt: {type: integer}}
        default: {$ref: "#/components/responses/Error"}
components:
  securitySchemes:
    accessToken: {type: http, scheme: bearer, bearerFormat: JWT}
    adminKey: {type: http, scheme: bearer}
  parameters:
    IdempotencyKey:
      {name: Idempotency-Key, in: header, schema: {type: string, maxLength: 256}, description: Random and saved before sending; a retry with it gets the same successor.}
    After: {name: after, in: query, schema: {type: string}, description: The next of the page before.}
    Limit: {name: limit, in: query, schema: {type: integer, minimum: 1, default: 100}, description: More than 1000 counts as 1000.}
  requestBodies:
    RefreshToken:
      description: Without a refreshToken, the cookie __Secure-signalhub_refresh is used.
      content:
        application/json:
          schema:
            type: object
            properties:
              refreshToken: {type: string}
              cookie: {type: boolean, description: Move the token to the cookie.}
    Rights:
      required: true
      content:
        application/json:
          schema: {$ref: "#/components/schemas/Rights"}
  schemas:
    Rights:
      type: object
      properties:
        capabilities: {type: array, items: {type: string}}
        claims: {type: object}
    Login:
      allOf: [{$ref: "#/components/schemas/Rights"}]
      required: [sub, actorId]
      properties:
        sub: {type: string}
        actorId: {type: string}
        subjectType: {type: string}
        device:
          type: object
          properties: {fingerprint: {type: string}, ipAddress: {type: string}, userAgent: {type: string}}
    Family:
      description: One login. Times are in epoch ms.
      allOf: [{$ref: "#/components/schemas/Login"}]
      required: [sessionId, createdAt, lastUsedAt, expiresAt]
      properties:
        sessionId: {type: string}
        createdAt: {type: integer}
        lastUsedAt: {type: integer}
        expiresAt: {type: integer}
        revokedAt: {type: integer}
        revokedReason: {enum: [logout, logout_all, reuse_detected, admin, security, expired]}
        current: {type: boolean, description: On the public listener only.}
    Error:
      type: object
      required: [error, message]
      properties:
        error: {type: string}
        message: {type: string}
        uncertain: {type: boolean, description: "In a cluster: the message may have been delivered all the same."}
  responses:
    Pair:
      description: In cookie mode, refreshToken is left out.
      content:
        application/json:
          schema:
            type: object
            required: [accessToken, tokenType, expiresIn, sessionId]
            additionalProperties: false
            properties:
              accessToken: {type: string}
              refreshToken: {type: string}
              tokenType: {enum: [Bearer]}
              expiresIn: {type: integer, description: In seconds.}
              sessionId: {type: string}
    Done:
      description: Done.
      content: {application/json: {schema: {type: object}}}
    Revoked:
      description: The number of live logins that were ended.
      content: {application/json: {schema: {type: object, required: [revoked], properties: {revoked: {type: integer}}}}}
    Updated:
      description: The number of live logins that were changed.
      content: {application/json: {schema: {type: object, required: [updated], properties: {updated: {type: integer}}}}}
    Readiness:
      description: Ready, or why not.
      content: {application/json: {schema: {type: object, required: [status], properties: {status: {enum: [ready, unready]}, reason: {type: string}}}}}
    Refused:
      description: The credential is no good.
      content:
        application/json:
          schema:
            allOf: [{$ref: "#/components/schemas/Error"}]
            properties: {error: {enum: [INVALID_TOKEN, TOKEN_EXPIRED, SESSION_REVOKED, UNAUTHORIZED]}}
    TryAgain:
      description: Keep the token.
      headers: {Retry-After: {required: true, schema: {type: integer}}}
      content:
        application/json:
          schema:
            allOf: [{$ref: "#/components/schemas/Error"}]
            properties: {error: {enum: [RATE_LIMITED, UNAVAILABLE]}}
    Error:
      description: The message names the cause.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
    OAuthError:
      description: Only invalid_grant means that the token is no good.
      content:
        application/json:
          schema:
            type: object
            required: [error, error_description]
            properties: {error: {enum: [invalid_request, invalid_grant, unsupported_grant_type, temporarily_unavailable]}}
