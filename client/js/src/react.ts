import { useCallback, useEffect, useRef, useState, useSyncExternalStore } from "react";
import type { AuthStatus, Connection, ConnectionStatus, Keeper, Message } from "./index.js";

/** Returns the Keeper's status, which on the server is `loading`. */
export function useAuth(keeper: Keeper): AuthStatus {
  const subscribe = useCallback(
    (changed: () => void) => {
      void keeper.start();
      return keeper.on("change", changed);
    },
    [keeper],
  );
  return useSyncExternalStore(
    subscribe,
    () => keeper.status,
    () => "loading",
  );
}

const users = new WeakMap<Connection, number>();

/** Keeps the connection open while any component that uses it is mounted, and returns its status. */
export function useConnection(connection: Connection): ConnectionStatus {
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

/** Calls the latest `handler` for each publication on `topic`, if there is one. Returns why the hub refuses, if it does. */
export function useSubscription(
  connection: Connection,
  topic: string | undefined,
  handler: (message: Message) => unknown,
): Error | undefined {
  const latest = useRef(handler);
  const [error, setError] = useState<Error>();
  useEffect(() => {
    latest.current = handler;
  });
  useEffect(() => {
    setError(undefined);
    if (topic === undefined) return;
    let mounted = true;
    const fail = (cause: Error) => mounted && setError(cause);
    const forward = (message: Message) => latest.current(message);
    const stop = connection.on(
      "lost",
      (name) => name === topic && fail(new Error(`The token does not allow ${topic}`)),
    );
    connection.subscribe(topic, forward).catch(fail);
    return () => {
      mounted = false;
      stop();
      connection.unsubscribe(topic, forward).catch(() => {});
    };
  }, [connection, topic]);
  return error;
}
