import { useCallback, useEffect, useRef, useState, useSyncExternalStore } from "react";
import { HubError } from "./errors.js";
import type { AuthStatus, Connection, ConnectionStatus, Keeper, Message, Past } from "./index.js";

// biome-ignore lint/suspicious/noExplicitAny: the hooks take a Connection whatever its messages are
type AnyConnection = Connection<any>;

/** Returns the Keeper's status, which on the server is `loading`. */
export function useAuth(keeper: Keeper): AuthStatus {
  const subscribe = useCallback(
    (changed: () => void) => {
      void keeper.start();
      return keeper.on("change", changed);
    },
    [keeper],
  );
  // One user can follow another with no change of status.
  useSyncExternalStore(
    subscribe,
    () => keeper.login,
    () => "",
  );
  return useSyncExternalStore(
    subscribe,
    () => keeper.status,
    () => "loading",
  );
}

const users = new WeakMap<object, number>();

/** Keeps the connection open while any component that uses it is mounted, and returns its status. */
export function useConnection(connection: AnyConnection): ConnectionStatus {
  useEffect(() => {
    const count = (change: number) => users.set(connection, (users.get(connection) ?? 0) + change).get(connection);
    if (count(1) === 1) connection.connect().catch(() => {}); // the status tells the rest
    // StrictMode unmounts and mounts again at once, which must not cost a socket.
    return () => void setTimeout(() => count(-1) === 0 && connection.close());
  }, [connection]);
  const subscribe = useCallback((changed: () => void) => connection.on("status", changed), [connection]);
  return useSyncExternalStore(
    subscribe,
    () => connection.status,
    () => "closed",
  );
}

/**
 * Calls the latest `handler` for each publication on `topic`, if there is one. While the hub refuses, it returns why,
 * and asks again with each new connection or token. `past` counts as it is when the subscription starts.
 */
export function useSubscription<Payload = unknown>(
  connection: AnyConnection,
  topic: string | undefined,
  handler: (message: Message<Payload>) => unknown,
  past?: Past,
): Error | undefined {
  const latest = useRef({ handler, past });
  const [error, setError] = useState<Error>();
  useEffect(() => {
    latest.current = { handler, past };
  });
  useEffect(() => {
    setError(undefined);
    if (topic === undefined) return;
    const mounted = new AbortController();
    const { signal } = mounted;
    let failed = false;
    const report = (cause?: Error) => {
      failed = !!cause;
      if (!signal.aborted) setError(cause);
    };
    let start = latest.current.past;
    const forward = (message: Message<Payload>) => {
      if (start && message.position) start = { since: message.position };
      return latest.current.handler(message);
    };
    const subscribe = () => {
      failed = false;
      connection.subscribe(topic, forward, { ...start, signal }).then(() => failed || report(), report);
    };
    const lose = (name: unknown) =>
      name === topic && report(new HubError("forbidden", `The token does not allow ${topic}`));
    const retry = () => failed && subscribe();
    connection.on("lost", lose, { signal });
    connection.on("connected", retry, { signal });
    connection.on("refreshed", retry, { signal });
    subscribe();
    return () => mounted.abort();
  }, [connection, topic]);
  return error;
}
