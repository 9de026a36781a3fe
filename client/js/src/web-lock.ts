import { attempt } from "./time.js";

/**
 * Runs `work` under a Web Lock, or without one where the browser has none or refuses it. A holder that outlasts
 * `patience` counts as frozen and loses the lock, so `work` must be safe when such a tab wakes. `alone` runs the
 * takeover, and can keep waiting tabs from taking the lock from each other.
 */
export async function withWebLock<T>(
  name: string,
  patience: number,
  work: () => Promise<T>,
  signal: AbortSignal,
  alone = (takeOver: () => Promise<unknown>) => takeOver(),
): Promise<T> {
  let working: Promise<T> | undefined;
  const begin = () => {
    signal.throwIfAborted();
    working ??= work();
    return working;
  };
  const request = async (options: LockOptions) => {
    signal.throwIfAborted();
    await navigator.locks.request(name, options, begin);
  };
  await attempt(patience, (waiting) => request({ signal: waiting }), signal).catch(
    () => working ?? alone(() => request({ steal: true }).catch(begin)),
  );
  return working ?? begin();
}
